"""A run's report. It opens with what a members' meeting asks, and keeps indices and accounts for the end."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path

from peerwatt.market.monthly import round_money
from peerwatt.market.units import MONEY_DECIMALS, PRICE_DECIMALS
from peerwatt.outputs.notebook import traded_by_slot
from peerwatt.report.blocks import (
    Block,
    Chart,
    ChartChoice,
    Headline,
    KeyFigure,
    Note,
    Section,
    Series,
    TableBlock,
)
from peerwatt.report.market import market_blocks
from peerwatt.report.members import statement_table
from peerwatt.report.numbers import money_places, show_amount, show_kwh, show_money
from peerwatt.report.page import write_page
from peerwatt.simulation.bills import Bill
from peerwatt.simulation.outcome import Community, Outcome
from peerwatt.simulation.scenario import Period
from peerwatt.simulation.summary import baseline_bills, describe_run, exchange_table, key_figures, remarks

MAX_BATTERY_CHARTS = 24
MAX_BATTERY_SLOTS = 672

_YEAR_SECONDS = 365 * 86_400
_ALL_SEASONS_SECONDS = 350 * 86_400
"""Solar savings follow the seasons, so a shorter run says little about a year."""
_AUCTION = "Every {slot}, members who expect spare energy sell it to those who expect to need some."
_HOW = {
    "pool": (
        f"{_AUCTION} Afterwards the meters show what really happened, and one member's exports are set "
        "against the others' imports. Only the rest goes through the retailer. A member who never places an "
        "order shares in this too."
    ),
    "retail": (
        f"{_AUCTION} A member whose meter then shows more or less than it traded settles the difference with "
        "the retailer."
    ),
}


def write_report(outcome: Outcome, path: Path) -> None:
    """Writes the report as one HTML file. The outcome must have kept its auctions."""
    zone = outcome.period.begins.tzinfo
    assert zone is not None
    blocks = [
        *_savings(outcome),
        *_baselines(outcome),
        *_batteries(outcome),
        *(outcome.grid.blocks() if outcome.grid else ()),
        *market_blocks(outcome.histories, zone, statements=False),
        *_details(outcome),
    ]
    write_page(path, "Market report", _headline(outcome), blocks, timezone=zone)


def yearly_saving(bill: Bill, period: Period) -> int:
    """The member's saving in the slots for which it has a reading, scaled to 365 days."""
    read_seconds = (len(period) - bill.unread_slots) * period.slot_seconds
    return bill.saving * _YEAR_SECONDS // read_seconds if read_seconds else 0


def _headline(outcome: Outcome) -> Headline:
    period, currency, bills = outcome.period, outcome.settings.currency, outcome.members
    first, last = (f"{day.day} {day:%B %Y}" for day in (period.begins, period.ends - timedelta(seconds=1)))
    days = f"on {first}" if first == last else f"from {first} to {last}"
    better, worse = sum(bill.saving > 0 for bill in bills), outcome.members_worse_off
    verb = "saved" if outcome.saving >= 0 else "cost"
    pooled = outcome.settings.settlement != "retail"
    moved, moved_wh = ("shared", outcome.shared_wh) if pooled else ("traded", outcome.traded_wh)
    figures = [
        KeyFigure("Saving in this period", show_amount(outcome.saving, currency), "for all members together"),
        KeyFigure(f"Energy {moved}", f"{show_kwh(moved_wh, 1)} kWh", "between neighbours"),
        KeyFigure("Members better off", f"{better} of {len(bills)}", f"and {worse or 'none'} worse off"),
    ]
    if outcome.subsidy:
        figures.append(
            KeyFigure("Paid by a sponsor", show_amount(outcome.subsidy, currency), "of that saving")
        )
    return Headline(
        f"The market {verb} its members {show_amount(abs(outcome.saving), currency)}",
        f"A simulation on the members' meter readings {days}, against dealing with the retailer alone.",
        figures=figures,
        notices=outcome.notes,
    )


def _savings(outcome: Outcome) -> Iterator[Block]:
    minutes = outcome.period.slot_seconds / 60
    slot = "hour" if minutes == 60 else f"{minutes:g} minutes"
    yield Section(
        "What each member saves",
        _HOW[outcome.settings.settlement.replace("monthly", "pool")].format(slot=slot),
    )
    for community in outcome.communities:
        yield _saving_table(community, outcome)
    if outcome.settings.between_communities is not None:
        yield exchange_table(outcome)


def _saving_table(community: Community, outcome: Outcome) -> TableBlock:
    bills, period = community.members, outcome.period
    places = money_places([bill.saving for bill in bills])

    def money(amounts: Sequence[int], places: int = places) -> list[str]:
        return [show_money(amount, places) for amount in (*amounts, sum(amounts))]

    def energy(amounts_wh: Sequence[int]) -> list[str]:
        return [show_kwh(wh, 1) for wh in (*amounts_wh, sum(amounts_wh))]

    columns = {
        "Member": [*(bill.member for bill in bills), "All members"],
        "Saving": money([bill.saving for bill in bills]),
        "In a year (estimate)": money([yearly_saving(bill, period) for bill in bills], 0),
        "Bill alone": money([bill.bill_without_market for bill in bills]),
        "Bill with the market": money([bill.bill for bill in bills]),
    }
    if outcome.settings.settlement != "retail":
        columns["kWh from neighbours"] = energy([bill.shared_in_wh for bill in bills])
        columns["kWh to neighbours"] = energy([bill.shared_out_wh for bill in bills])
    else:
        columns["kWh bought"] = energy([bill.bought_wh for bill in bills])
        columns["kWh sold"] = energy([bill.sold_wh for bill in bills])
    if outcome.settings.shapley:
        columns["Shapley value"] = money([bill.shapley_saving or 0 for bill in bills])
    currency = outcome.settings.currency
    note = (
        f"Amounts are in {currency or 'the currency of the prices'}. A bill covers energy only, and a "
        "negative bill is income."
    )
    seconds = len(period) * period.slot_seconds
    if seconds < _ALL_SEASONS_SECONDS:
        del columns["In a year (estimate)"]
    else:
        note += " The yearly figure scales this period to 365 days."
        if seconds < _YEAR_SECONDS:
            note += " Sunshine and demand change with the seasons, so a real year may be very different."
    title = f"Savings in {community.name}" if community.name else "Savings"
    return TableBlock(title, list(columns), list(zip(*columns.values(), strict=True)), note)


def _baselines(outcome: Outcome) -> Iterator[Block]:
    bills, currency = baseline_bills(outcome), outcome.settings.currency
    alone = outcome.baselines.alone
    places = money_places([alone - bill for _, bill, _ in bills])
    rows = [[name, show_money(bill, places), show_money(alone - bill, places)] for name, bill, _ in bills]
    points = [(name, round_money(alone - bill, places) / 10**MONEY_DECIMALS) for name, bill, _ in bills]
    yield Section("Compared with the alternatives", " ".join(f"{name}: {words}." for name, _, words in bills))
    yield TableBlock(
        "The members' bills together",
        ["Arrangement", f"Bill {currency}", f"Saving {currency}"],
        rows,
        half=True,
    )
    yield Chart("Saving against being alone", "bar", [Series("Saving", points)], y_label=currency, half=True)
    if text := "\n\n".join(remarks(outcome)):
        yield Note("Reading these figures", text)


def _batteries(outcome: Outcome) -> Iterator[Block]:
    owners = [(one, name) for one in outcome.communities for name in one.trace.charge_wh]
    if not owners:
        return
    period, unit = outcome.period, f"{outcome.settings.currency} per kWh".strip()
    shown = slice(-MAX_BATTERY_SLOTS, None)
    starts = period.starts[shown]
    ends = [start + period.slot_seconds for start in starts]

    def retail(name: str, side: int) -> Series:
        prices = [band[side] / 10**PRICE_DECIMALS for band in period.bands[shown]]
        return Series(name, list(zip(starts, prices, strict=True)), "steps")

    band = retail("Export price", 0), retail("Import price", 1)
    traded = {one.name: traded_by_slot(one.history) for one in outcome.communities if one.trace.charge_wh}
    charts = []
    for community, name in owners[:MAX_BATTERY_CHARTS]:
        prices = {start: round(price, 5) for start, (_, price) in traded[community.name].items()}
        charge_kwh = [wh / 1000 for wh in community.trace.charge_wh[name][shown]]
        series = [
            Series("Charge", list(zip(ends, charge_kwh, strict=True)), right=True),
            Series("Market price", [(start, prices.get(start)) for start in starts], "steps"),
        ]
        chart = Chart(name, "line", series, y_label=unit, time=True, band=band, right_label="kWh stored")
        charts.append(chart)
    note = (
        "What a member's battery and vehicle hold, beside the market's price and the retailer's two prices."
    )
    if len(starts) < len(period):
        note += f" The last {len(starts)} slots are shown."
    if len(charts) < len(owners):
        note += f" The first {len(charts)} of {len(owners)} members with a battery are listed."
    yield Section("Batteries")
    yield ChartChoice("Charge and price", "Member", charts, note=note)


def _details(outcome: Outcome) -> Iterator[Block]:
    yield Section("Technical details", describe_run(outcome), list(key_figures(outcome)))
    yield Note(
        "About the deposits",
        "The deposits and balances below are made up. The simulation gives every member far more than it "
        "could spend, so that no order fails for lack of funds. They have no effect on any bill or saving.",
    )
    for history in outcome.histories:
        yield statement_table(history.statements, history.community)
