"""A run's settings and totals in words, for the terminal and the report alike."""

from collections.abc import Iterator

from peerwatt.market.units import format_price
from peerwatt.report.blocks import KeyFigure, TableBlock
from peerwatt.report.numbers import show_amount, show_kwh, show_money
from peerwatt.simulation.outcome import Outcome
from peerwatt.simulation.scenario import Period
from peerwatt.simulation.settings import Settings

_SHORT_RUN_SECONDS = 6 * 86_400
_SHARING_KEY = "exports are divided among the importers afterwards, with no market and no fee"
_OPTIMUM = "the least possible bill, if the future were known and all batteries ran together"


def describe_period(period: Period) -> str:
    """The slots of a run, in words."""
    span = f"{period.begins:%Y-%m-%d %H:%M} to {period.ends:%Y-%m-%d %H:%M}"
    return f"{len(period):,} slots of {period.slot_seconds / 60:g} minutes, from {span} on the data's clock"


def describe_members(settings: Settings) -> str:
    """How the members forecast and order, in words."""
    words = f"forecast {settings.forecast} and strategy {settings.strategy}"
    if any(table.keys() & {"forecast", "strategy"} for table in settings.members.values()):
        words += ", unless a member has its own"
    if settings.meter_delay_seconds:
        words += f"; readings {settings.meter_delay_seconds / 3600:g} h late"
    if settings.totals_delay_seconds:
        hours = settings.totals_delay_seconds / 3600
        late = f"{hours / 24:g} days" if hours >= 48 else f"{hours:g} h"
        words += f"; the community's totals {late} late"
    return words


def describe_run(outcome: Outcome) -> str:
    """The period and the rules, in two lines."""
    settings = outcome.settings
    rounds = f" in up to {outcome.rounds} rounds" if outcome.rounds > 1 else ""
    rules = f"Mechanism {settings.mechanism}{rounds} with {settings.settlement} settlement"
    return f"{describe_period(outcome.period)}.\n{rules}; {describe_members(settings)}."


def baseline_bills(outcome: Outcome) -> list[tuple[str, int, str]]:
    """The market's bill among its baselines. Each has its name, the amount, and what it means."""
    baselines = outcome.baselines
    bills = [
        ("Alone", baselines.alone, "each member deals only with the retailer"),
        ("Sharing key", baselines.sharing_key, _SHARING_KEY),
        ("This market", outcome.bill, "the result of this simulation"),
    ]
    if baselines.optimum is not None:
        bills.append(("Optimum", baselines.optimum, _OPTIMUM))
    return bills


def remarks(outcome: Outcome) -> Iterator[str]:
    """How to read the baselines and the Shapley values."""
    baselines, currency = outcome.baselines, outcome.settings.currency
    if baselines.tariff_only is not None:
        gain = baselines.alone - baselines.tariff_only
        effect = (
            f"save {show_amount(gain, currency)}" if gain >= 0 else f"lose {show_amount(-gain, currency)}"
        )
        yield (
            f"With no community, the batteries would {effect} by planning against the tariff alone. "
            f"The community adds {show_amount(outcome.saving - gain, currency)} to that."
        )
    short = len(outcome.period) * outcome.period.slot_seconds < _SHORT_RUN_SECONDS
    if short and any(one.trace.charge_wh for one in outcome.communities):
        yield "No bill counts what batteries still hold at the end. In a run this short, that can matter."
    if outcome.optimum_note:
        yield outcome.optimum_note
    if outcome.settings.shapley:
        error = max(bill.shapley_error or 0 for bill in outcome.members)
        sampled = f"sampled, with standard errors of up to {show_amount(error, currency, 4)}"
        yield (
            "A Shapley value is a member's fair part of what a sharing key saves, by what it adds to every "
            f"group that it could join. These values are {sampled if error else 'exact'}."
        )


def key_figures(outcome: Outcome) -> Iterator[KeyFigure]:
    """The run's totals and indices."""

    def money(amount: int) -> str:
        return show_amount(amount, outcome.settings.currency)

    tradable = f"on forecasts; the meters show {show_kwh(outcome.tradable_wh)} kWh tradable"
    yield KeyFigure("Traded", f"{show_kwh(outcome.traded_wh)} kWh", tradable)
    possible = f"a sharing key would save {show_money(outcome.possible_saving)}"
    yield KeyFigure("Saving", money(outcome.saving), possible)
    if outcome.settings.settlement == "retail":
        yield KeyFigure("In a pool", money(outcome.saving_in_pool), "what --settlement pool would have saved")
    if outcome.subsidy:
        rest = f"without it the saving is {show_money(outcome.saving - outcome.subsidy)}"
        yield KeyFigure("Subsidy", money(outcome.subsidy), rest)
    if outcome.saving_kept is not None:
        within = ", within communities" if outcome.saving_between else ""
        kept = f"of the sharing key's saving{within}"
        if any(one.trace.charge_wh for one in outcome.communities) and outcome.optimum_kept is not None:
            kept += f", and {outcome.optimum_kept:.1%} of the optimum's"
        yield KeyFigure("Kept", f"{outcome.saving_kept:.1%}", kept)
    if outcome.fees:
        yield KeyFigure("Grid fees", money(outcome.fees), "included in the bills")
    yield KeyFigure("Worse off", f"{outcome.members_worse_off} of {len(outcome.members)}")
    wrong = f"{show_kwh(outcome.wrong_trading.wrong_wh)} kWh"
    yield KeyFigure("Wrong trading", wrong, "sales plus purchases that the meters do not show")
    if outcome.forecast_mae_wh is not None:
        yield KeyFigure(
            "Forecast error", f"{outcome.forecast_mae_wh:.1f} Wh", "mean absolute, of the net load"
        )


def exchange_table(outcome: Outcome) -> TableBlock:
    """What each community gains from trade with the others."""
    rows = [
        [
            one.name or "-",
            *map(show_kwh, (own.bought_wh, own.sold_wh)),
            *map(show_money, (own.fees, own.saving)),
        ]
        for one in outcome.communities
        if (own := one.exchange)
    ]
    note = (
        "What is left after each community's own sharing is shared among the communities, at a fee of "
        f"{format_price(outcome.settings.fee_between() or 0)} per kWh. The bills include these gains."
    )
    return TableBlock(
        "Between communities", ["Community", "Bought kWh", "Sold kWh", "Fees", "Gain"], rows, note
    )
