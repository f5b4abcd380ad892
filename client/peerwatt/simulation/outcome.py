"""What a run gives back."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.market.history import History
from peerwatt.market.units import format_money
from peerwatt.outputs.notebook import choose_frame, energy_frame, html_table, make_frame, trades_frame
from peerwatt.report.numbers import show_amount, show_money
from peerwatt.simulation.between_communities import Exchange
from peerwatt.simulation.bills import Bill, gain_from_pool
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.grid.study import GridStudy
from peerwatt.simulation.loop import Trace
from peerwatt.simulation.meter_indices import WrongTrading
from peerwatt.simulation.optimum import Optimum
from peerwatt.simulation.scenario import Member, Period
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.yardsticks import Yardsticks

if TYPE_CHECKING:
    from pandas import DataFrame

    from peerwatt.chain.record import Record


@dataclass(frozen=True)
class Baselines:
    """What the members would have paid together under other arrangements, in 1e-18 of the currency.

    Attributes
    ----------
    alone : int
        With no community. Each battery serves its own household.
    sharing_key : int
        With those same batteries, and each slot's exports divided among its imports afterwards, free of fees.
    optimum : int or None
        The least possible, with perfect foresight and all batteries run together. It counts no fee, wear or
        grid limit, and is None if the run is too large to solve.
    tariff_only : int or None
        With no community, but with batteries that plan against the tariff. None if no battery plans.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, forecast="yesterday")
    >>> baselines = peerwatt.simulate(peerwatt.read_demo_meters(), settings).baselines
    >>> baselines.alone > baselines.sharing_key == baselines.optimum  # There are no batteries.
    True
    """

    alone: int
    sharing_key: int
    optimum: int | None
    tariff_only: int | None

    @classmethod
    def of(cls, communities: Sequence["Community"]) -> "Baselines":
        """The baselines of these communities together."""
        bills = [bill for one in communities for bill in one.members]
        alone = sum(bill.bill_without_market for bill in bills)
        optima = [one.optimum.bill for one in communities if one.optimum.bill is not None]
        planned = {name: bill for one in communities for name, bill in one.bills_planning_alone.items()}
        return cls(
            alone,
            sharing_key=alone - sum(one.possible_saving for one in communities),
            optimum=sum(optima) if len(optima) == len(communities) else None,
            tariff_only=sum(planned.get(bill.member, bill.bill_without_market) for bill in bills)
            if planned
            else None,
        )

    def as_json(self) -> dict[str, str | None]:
        """The bills as exact decimals. `tariff_only` is left out if no battery plans."""
        bills = {name: None if bill is None else format_money(bill) for name, bill in vars(self).items()}
        if self.tariff_only is None:
            del bills["tariff_only"]
        return bills


@dataclass(frozen=True)
class Community:
    """One market of a run. Money is in 1e-18 of the currency.

    Attributes
    ----------
    name : str
        As in the meter data's `community` column, or "" if it has none.
    members : sequence of Bill
        In order of admission.
    history : History
        The auctions and the statements.
    possible_saving : int
        What a sharing key would save.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, forecast="yesterday")
    >>> peerwatt.simulate(peerwatt.read_demo_meters(), settings).communities
    [<Community '': 13 members>]
    """

    name: str
    members: Sequence[Bill]
    history: History
    tradable_wh: int
    """The sum over slots of the smaller of the surpluses and the deficits, as metered without a market."""
    possible_saving: int
    subsidy: int
    """What a sponsor paid to cover VCG's deficit. It is part of the members' savings."""
    rounds: Sequence[int]
    """For each slot, the rounds in which anyone ordered."""
    homes: Sequence[Member] = field(compare=False, repr=False)
    """The members' settings, loads and forecasts."""
    trace: Trace = field(compare=False, repr=False)
    """Each member's energy in each slot. It is not part of the API."""
    alone_wh: Floats = field(compare=False, repr=False)
    """What each member's meter would show in each slot without a market."""
    exchange: Exchange | None = None
    """Its trade with the other communities, if the run has any. The bills include it."""
    yardsticks: Yardsticks | None = field(default=None, compare=False, repr=False)
    """The slow baselines, which other cores may be working on. It is not part of the API."""

    def __repr__(self) -> str:
        return f"<Community {self.name!r}: {len(self.members):,} members>"

    # They can take seconds, so a comparison, which shows no baselines, never works them out.
    @cached_property
    def _baselines(self) -> tuple[Optimum, dict[str, int]]:
        return (self.yardsticks or Yardsticks(self.homes, self.trace.period)).results

    @property
    def optimum(self) -> Optimum:
        """The least bill with perfect foresight, and a note if it is missing or only a lower bound."""
        return self._baselines[0]

    @property
    def bills_planning_alone(self) -> dict[str, int]:
        """For each member whose batteries plan, its bill if they planned with no community."""
        return self._baselines[1]


@dataclass(frozen=True, repr=False)
class Outcome:
    """A run's bills, trades and indices, summed over its communities.

    Energy is in Wh and money in 1e-18 of the currency. `to_frame` gives kWh and currency.

    Attributes
    ----------
    settings : Settings
        What the run was given.
    period : Period
        Its slots, with `begins`, `ends`, and each slot's Unix time in `starts` and prices in `bands`.
    communities : sequence of Community
        Each market's own results.
    wrong_trading : WrongTrading
        The slots and Wh of trades that the meters did not bear out, by kind.
    forecast_mae_wh, consumption_mape_percent, generation_mape_percent : float or None
        The forecasts' errors, as in `Score`.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, settlement="pool", forecast="yesterday", currency="EUR")
    >>> outcome = peerwatt.simulate(peerwatt.read_demo_meters(), settings)
    >>> outcome.to_frame("members").shape[0], outcome.members_worse_off
    (13, 0)
    """

    settings: Settings
    period: Period
    rounds: int
    """The most rounds that a slot could have."""
    communities: Sequence[Community]
    wrong_trading: WrongTrading
    forecast_mae_wh: float | None
    consumption_mape_percent: float | None
    generation_mape_percent: float | None
    notes: Sequence[str]
    """What was assumed in reading the meters, and what a reader of the figures should know."""
    grid: GridStudy | None = None
    """The network's loading and voltages, if the settings name one."""
    gas: Gas | None = None
    """What a run on chain spent."""
    records: Sequence["Record"] = ()
    """From a run on chain, each community's record for `audit_record`."""

    def __repr__(self) -> str:
        return f"<Outcome: {self._headline()}>"

    def _repr_html_(self) -> str:
        amounts = [(bill.member, bill.bill_without_market, bill.bill, bill.saving) for bill in self.members]
        rows = [(name, *map(show_money, money)) for name, *money in amounts]
        return html_table(self._headline(), ("Member", "Bill alone", "Bill with the market", "Saving"), rows)

    def _headline(self) -> str:
        settings = self.settings
        return (
            f"{len(self.members):,} members save {show_amount(self.saving, settings.currency)} in "
            f"{len(self.period):,} slots from {self.period.begins:%Y-%m-%d}, by {settings.mechanism} with "
            f"{settings.settlement} settlement"
        )

    @property
    def members(self) -> list[Bill]:
        """Every member's bill."""
        return [bill for community in self.communities for bill in community.members]

    @property
    def histories(self) -> list[History]:
        """Each community's auctions and statements."""
        return [community.history for community in self.communities]

    @property
    def traded_wh(self) -> int:
        """The energy traded in the auctions."""
        return sum(bill.bought_wh for bill in self.members)

    @property
    def tradable_wh(self) -> int:
        """The energy that a sharing key would share."""
        return sum(community.tradable_wh for community in self.communities)

    @property
    def bill(self) -> int:
        """The members' bills together."""
        return sum(bill.bill for bill in self.members)

    @property
    def bill_without_market(self) -> int:
        """Their bills together with no community."""
        return sum(bill.bill_without_market for bill in self.members)

    @property
    def saving(self) -> int:
        """The bill without the market less the bill with it."""
        return self.bill_without_market - self.bill

    @property
    def possible_saving(self) -> int:
        """What a sharing key would save."""
        return sum(community.possible_saving for community in self.communities)

    @property
    def baselines(self) -> Baselines:
        """What the members would have paid under other arrangements."""
        return Baselines.of(self.communities)

    @property
    def optimum_note(self) -> str | None:
        """Why there is no optimum, or why it is only a lower bound."""
        return " ".join(sorted({one.optimum.note for one in self.communities if one.optimum.note})) or None

    @property
    def optimum_kept(self) -> float | None:
        """The saving, less any subsidy and gain between communities, over the optimum's saving."""
        baselines = self.baselines
        if baselines.optimum is None or baselines.optimum >= baselines.alone:
            return None
        return (self.saving - self.subsidy - self.saving_between) / (baselines.alone - baselines.optimum)

    @property
    def saving_in_pool(self) -> int:
        """What the same trades and readings save under the pool settlement."""
        if self.settings.settlement != "retail":
            return self.saving
        return self.saving + sum(gain_from_pool(community.trace) for community in self.communities)

    @property
    def shared_wh(self) -> int:
        """The metered energy that members took from their neighbours."""
        return sum(bill.shared_in_wh for bill in self.members)

    @property
    def saving_between(self) -> int:
        """The part of the saving that comes from trade between communities."""
        return sum(community.exchange.saving for community in self.communities if community.exchange)

    @property
    def subsidy(self) -> int:
        """What a sponsor paid. It is part of the saving."""
        return sum(community.subsidy for community in self.communities)

    @property
    def fees(self) -> int:
        """The grid fees, which the bills include."""
        return sum(statement.fees for history in self.histories for statement in history.statements)

    @property
    def members_worse_off(self) -> int:
        """How many members pay more than they would alone."""
        return sum(bill.saving < 0 for bill in self.members)

    @property
    def saving_kept(self) -> float | None:
        """The saving, less any subsidy and gain between communities, over the possible saving."""
        own = self.saving - self.subsidy - self.saving_between
        return own / self.possible_saving if self.possible_saving else None

    @property
    def slots_by_rounds(self) -> dict[int, int]:
        """How many slots had orders in so many rounds, counting each community's slots apart."""
        return dict(sorted(Counter(n for community in self.communities for n in community.rounds).items()))

    @property
    def gas_per_member_slot(self) -> int | None:
        """All the gas of trading and delivery, over the members and the slots. Set-up is left out."""
        if (gas := self.gas) is None:
            return None
        return (gas.commit + gas.reveal + gas.clear + gas.deliver) // (len(self.members) * len(self.period))

    def check_auctions_kept(self) -> None:
        """Raises `InputError` if the run had auctions and was told not to keep them."""
        if any(any(one.rounds) and not one.history.auctions for one in self.communities):
            raise InputError("this needs the auctions: simulate again without keep_auctions=False")

    def to_frame(self, table: str = "members", timezone: str | tzinfo = "UTC") -> "DataFrame":
        """One table of the results, in kWh and currency. It needs pandas.

        Parameters
        ----------
        table : {"members", "trades", "slots"}
            A row for each member, for each trade, or for each community's slot. Prices are per kWh.
        timezone : str or datetime.tzinfo
            The zone of `slot_start`, such as "Europe/Berlin".

        Returns
        -------
        pandas.DataFrame
            Its numbers are floats. The exact amounts are in `as_json`.
        """
        tables = {"members": self._members_frame, "trades": self._trades_frame, "slots": self._slots_frame}
        return choose_frame(tables, table, timezone)

    def _members_frame(self) -> "DataFrame":
        rows = [_bill_json(bill) for bill in self.members]
        frame = make_frame(list(rows[0]), (list(row.values()) for row in rows))
        return frame.astype({key: float for key, cell in list(rows[0].items())[2:] if isinstance(cell, str)})

    def _trades_frame(self) -> "DataFrame":
        self.check_auctions_kept()
        return trades_frame(self.histories)

    def _slots_frame(self) -> "DataFrame":
        self.check_auctions_kept()
        markets = []
        for one in self.communities:
            tables = one.trace.metered_wh, -one.trace.metered_wh, one.trace.shared_wh
            energy_wh = np.array([np.nansum(np.maximum(wh, 0), axis=0) for wh in tables]).T.tolist()
            markets.append((one.history, zip(self.period.starts, self.period.bands, energy_wh, strict=True)))
        return energy_frame(markets)

    def as_json(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        result = {
            "mechanism": self.settings.mechanism,
            "settlement": self.settings.settlement,
            "forecast": self.settings.forecast,
            "strategy": self.settings.strategy,
            "start": self.period.begins.isoformat(),
            "end": self.period.ends.isoformat(),
            "slots": len(self.period),
            "slot_seconds": self.period.slot_seconds,
            "rounds": self.rounds,
            "meter_delay_seconds": self.settings.meter_delay_seconds,
            **({"totals_delay_seconds": late} if (late := self.settings.totals_delay_seconds) else {}),
            "currency": self.settings.currency,
            **self._totals_json(),
            "fees": format_money(self.fees),
            "saving_kept": self.saving_kept,
            "optimum_kept": self.optimum_kept,
            "optimum_note": self.optimum_note,
            "forecast_mae_wh": self.forecast_mae_wh,
            "consumption_mape_percent": self.consumption_mape_percent,
            "generation_mape_percent": self.generation_mape_percent,
            "wrong_trading": {kind: tally._asdict() for kind, tally in self.wrong_trading._asdict().items()},
            "slots_by_rounds": {str(rounds): slots for rounds, slots in self.slots_by_rounds.items()},
            "communities": [
                {"community": one.name, **replace(self, communities=[one])._totals_json()}
                for one in self.communities
            ],
            "members": [_bill_json(bill) for bill in self.members],
            "notes": list(self.notes),
        }
        if self.grid:
            result["grid"] = self.grid.as_json()
        if self.gas:
            result["gas"] = {**self.gas.as_json(), "per_member_slot": self.gas_per_member_slot}
        return result

    def _totals_json(self) -> dict[str, Any]:
        amounts = "bill", "bill_without_market", "saving", "subsidy", "possible_saving"
        totals = {
            "traded_kwh": self.traded_wh / 1000,
            "tradable_kwh": self.tradable_wh / 1000,
            **{name: format_money(getattr(self, name)) for name in amounts},
            "shared_kwh": self.shared_wh / 1000,
            "baselines": self.baselines.as_json(),
        }
        if exchanges := [community.exchange for community in self.communities if community.exchange]:
            totals["between_communities"] = {
                "bought_kwh": sum(exchange.bought_wh for exchange in exchanges) / 1000,
                "sold_kwh": sum(exchange.sold_wh for exchange in exchanges) / 1000,
                "fees": format_money(sum(exchange.fees for exchange in exchanges)),
                "saving": format_money(self.saving_between),
            }
        return totals


def _bill_json(bill: Bill) -> dict[str, Any]:
    shapley = {"shapley_saving": bill.shapley_saving, "shapley_error": bill.shapley_error}
    return {
        "member": bill.member,
        "community": bill.community,
        "bought_kwh": bill.bought_wh / 1000,
        "sold_kwh": bill.sold_wh / 1000,
        "bill": format_money(bill.bill),
        "bill_without_market": format_money(bill.bill_without_market),
        "saving": format_money(bill.saving),
        "unread_slots": bill.unread_slots,
        "unbilled": format_money(bill.unbilled),
        "shared_in_kwh": bill.shared_in_wh / 1000,
        "shared_out_kwh": bill.shared_out_wh / 1000,
        **{key: format_money(amount) for key, amount in shapley.items() if amount is not None},
    }
