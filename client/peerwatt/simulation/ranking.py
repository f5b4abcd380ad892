"""Says which mechanisms did best in a comparison, and which of the measured figures explain it."""

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

from peerwatt.market.units import MONEY_DECIMALS
from peerwatt.report.numbers import show_money
from peerwatt.simulation.indices import Row

_MOST_NAMED = 6
_WRONG = "wrong_sale_wh", "sold_too_much_wh", "wrong_purchase_wh", "bought_too_much_wh"
_DUST = Decimal("1e-12")
"""A dividend is rounded down, so savings that are really equal can differ by a few 1e-18."""


def summarise_book(rows: Sequence[Row]) -> list[str]:
    """A few sentences on the rows of one book."""
    if not any(row["volume_wh"] for row in rows):
        return ["No mechanism made a trade on this book."]

    def gain(row: Row) -> Decimal:
        return _figure(row, "welfare") + _figure(row, "budget_surplus")

    best, worst = _leaders(rows, gain), _leaders(rows, lambda row: -gain(row))
    top, bottom = best[0], worst[0]
    lines = [
        f"{_opening(best, rows)} gained {_show(gain(top))} from trade, "
        f"which is {_figure(top, 'share_of_optimum'):.1%} of the most that this book allows."
    ]
    if len(best) < len(rows):
        cause = "matched orders with less to gain"
        if _figure(bottom, "volume_wh") < _figure(top, "volume_wh"):
            cause = f"traded {bottom['volume_wh']:,} Wh against {top['volume_wh']:,} Wh"
        lines.append(f"Last: {_names(worst)} gained {_show(gain(bottom))}. {bottom['mechanism']} {cause}.")
    return [*lines, *_remarks(best, rows)]


def summarise_run(rows: Sequence[Row], pooled: bool) -> list[str]:
    """A few sentences on the rows of one run over meter data. A subsidy does not count as a saving."""

    def saving(row: Row) -> Decimal:
        return _figure(row, "saving") - _figure(row, "subsidy")

    best, worst = _leaders(rows, saving), _leaders(rows, lambda row: -saving(row))
    top, bottom = best[0], worst[0]
    kept = "" if top["saving_kept"] is None else f", {top['saving_kept']:.1%} of what a sharing key saves"
    lines = [f"{_opening(best, rows)} saved {_show(saving(top))}{kept}."]
    if saving(top) < 0:
        lines.append(
            "That is a loss: trades that the meters did not bear out, and any fees, outweighed the gains."
        )
    if len(best) < len(rows):
        lines.append(f"Last: {_names(worst)} saved {_show(saving(bottom))}. {_cause(bottom, top, pooled)}")
    elif len(rows) > 1 and not any(row["volume_wh"] for row in rows):
        lines.append("No mechanism made a trade, so there is nothing to choose between them.")
    elif len(rows) > 1 and pooled:
        lines.append(
            "The pool shares whatever an auction leaves, so a mechanism decides only who gets the saving."
        )
    fairest = _leaders(best, lambda row: -_figure(row, "members_worse_off"))
    if len(fairest) < len(best):
        count = fairest[0]["members_worse_off"] or "none"
        lines.append(f"Of the best, {_names(fairest)} left the fewest members worse off: {count}.")
    return [*lines, *_remarks(best, rows)]


def _cause(row: Row, top: Row, pooled: bool) -> str:
    def wrong_kwh(one: Row) -> Decimal:
        return sum((_figure(one, key) for key in _WRONG), Decimal()) / 1000

    causes = []
    if _figure(row, "traded_kwh") < _figure(top, "traded_kwh"):
        causes.append(f"traded less ({row['traded_kwh']:,.1f} kWh against {top['traded_kwh']:,.1f})")
    if not pooled and wrong_kwh(row) > wrong_kwh(top):
        causes.append(
            "had more trade that the meters did not show "
            f"({wrong_kwh(row):,.1f} kWh against {wrong_kwh(top):,.1f})"
        )
    if _figure(row, "fees") > _figure(top, "fees"):
        causes.append(
            f"paid more fees on trades ({_show(_figure(row, 'fees'))} against {_show(_figure(top, 'fees'))})"
        )
    cause = " and ".join(causes) or "filled other orders, or filled them in other slots"
    return f"Beside {top['mechanism']}, {row['mechanism']} {cause}."


def _remarks(best: Sequence[Row], rows: Sequence[Row]) -> Iterator[str]:
    honest = _leaders(best, lambda row: -_figure(row, "misreport_gain"))
    if len(honest) < len(best):
        gain = _show(_figure(honest[0], "misreport_gain"))
        yield f"Of the best, {_names(honest)} gave the smallest reward found for misstating a price: {gain}."
    if subsidised := [row for row in rows if row["budget"] == "deficit" or _figure(row, "subsidy")]:
        yield f"{_names(subsidised)} needed a subsidy, which is not counted here."
    if breaching := [row for row in rows if not row["individually_rational"]]:
        yield f"{_names(breaching)} broke a trader's price limit, which a market would refuse."


def _leaders(rows: Sequence[Row], score: Callable[[Row], Decimal]) -> list[Row]:
    highest = max(map(score, rows))
    return [row for row in rows if highest - score(row) < _DUST]


def _opening(best: Sequence[Row], rows: Sequence[Row]) -> str:
    if len(best) < len(rows):
        return f"Best: {_names(best)}"
    return _names(rows) if len(rows) == 1 else f"A tie: each of the {len(rows)} mechanisms"


def _names(rows: Sequence[Row]) -> str:
    names = [str(row["mechanism"]) for row in rows]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _figure(row: Row, key: str) -> Decimal:
    return Decimal(row.get(key) or 0)


def _show(amount: Decimal) -> str:
    places = 2 if abs(amount) >= 10 or not amount else 4 if abs(amount) >= 0.01 else 6
    return show_money(int(amount.scaleb(MONEY_DECIMALS)), places)
