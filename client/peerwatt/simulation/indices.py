"""The indices of one auction or of a whole run, as one row of named figures."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import groupby
from operator import attrgetter
from statistics import fmean, median

from peerwatt.market import indices
from peerwatt.market.book import Book, Trade
from peerwatt.market.checks import totals
from peerwatt.market.history import Auction
from peerwatt.market.units import format_money, format_rate
from peerwatt.simulation.outcome import Outcome

Cell = str | bool | int | float | Decimal | None
Row = dict[str, Cell]
"""Indices by name. Money and prices are exact decimals, and an undefined index is None."""


def book_indices(book: Book, trades: Sequence[Trade], fee_bps: int = 0) -> Row:
    """The indices of one auction, as `peerwatt compare` gives them for a book.

    Parameters
    ----------
    book : Book
        The ranked orders.
    trades : sequence of Trade
        What a mechanism made of them.
    fee_bps : int
        The grid fee, in basis points of a seller's receipts.

    Returns
    -------
    dict
        Volume, average price, efficiency, competitiveness, welfare, budget surplus, fees, SSI, BSI and MTI.
        Energy is in Wh, money and prices are exact decimals in currency, and an undefined index is None.
        docs/mechanisms.md defines each and gives its source.

    Examples
    --------
    >>> book = peerwatt.seeded_book(peerwatt.read_orders("tests/data/books/published.csv"))
    >>> peerwatt.book_indices(book, peerwatt.clear(book, "midpoint"))["welfare"]
    Decimal('0.0151')
    """
    return trade_indices([[Auction(0, 0, 0, book, trades)]], fee_bps)


def slots_of(outcome: Outcome) -> list[list[Auction]]:
    """The auctions of every community, grouped by slot."""
    start = attrgetter("start")
    return [list(slot) for history in outcome.histories for _, slot in groupby(history.auctions, start)]


def trade_indices(slots: Sequence[Sequence[Auction]], fee_bps: int) -> Row:
    """The indices that need only books and trades.

    SSI, BSI and MTI are those of the median auction: one tiny fill of a large order would swamp a mean.
    """
    trades = [trade for slot in slots for auction in slot for trade in auction.trades]
    trading = [(auction.book, auction.trades) for slot in slots for auction in slot if auction.trades]
    welfare = indices.welfare(trades)
    rate, volume_wh = indices.average_rate(trades), indices.volume_wh(trades)
    fees, spread = totals(trades, fee_bps)
    matchable_wh = sum(map(_matchable_wh, slots))
    return {
        "volume_wh": volume_wh,
        "trades": len(trades),
        "average_price": None if rate is None else Decimal(format_rate(rate)),
        "efficiency": volume_wh / matchable_wh if matchable_wh else None,
        "competitiveness_wh": _mean(indices.competitiveness(slot[0].book) for slot in slots),
        "welfare": money(welfare.total),
        "buyer_welfare": money(welfare.buyers),
        "seller_welfare": money(welfare.sellers),
        "budget_surplus": money(spread),
        "fees": money(fees),
        "ssi": _median(_mean(indices.ssi(*result).values()) for result in trading),
        "bsi": _median(_mean(indices.bsi(*result).values()) for result in trading),
        "mti": _median(indices.mti(*result) for result in trading),
    }


def run_indices(outcome: Outcome) -> Row:
    """The indices of a run, as `peerwatt compare` gives them for meter data.

    Parameters
    ----------
    outcome : Outcome
        A run that kept its auctions.

    Returns
    -------
    dict
        Those of `book_indices` over all auctions, then price volatility (PVI), stickiness, the bills, wrong
        trading and the forecasts' errors. Money and prices are exact decimals in currency, and an undefined
        index is None. The indices of prices are means over the communities.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, forecast="perfect", strategy="limit")
    >>> peerwatt.run_indices(peerwatt.simulate(peerwatt.read_demo_meters(), settings))["saving_kept"]
    1.0
    """
    outcome.check_auctions_kept()
    return trade_indices(slots_of(outcome), outcome.settings.fee_bps) | period_indices(outcome)


def period_indices(outcome: Outcome) -> Row:
    """The indices that need a run, and not only its books and trades."""
    period = outcome.period

    def day_of(start: int) -> int:
        return (start + period.utc_offsets[period.starts.index(start)]) // 86_400

    markets = [history.auctions for history in outcome.histories]
    wrong = outcome.wrong_trading._asdict().items()
    return {
        "pvi": _mean(indices.pvi(auctions) for auctions in markets),
        "bid_pvi": _mean(indices.pvi(auctions, "bid") for auctions in markets),
        "ask_pvi": _mean(indices.pvi(auctions, "ask") for auctions in markets),
        "stickiness": _mean(indices.stickiness(auctions, day_of) for auctions in markets),
        "mean_rounds": _mean(rounds for one in outcome.communities for rounds in one.rounds if rounds),
        "traded_kwh": outcome.traded_wh / 1000,
        "tradable_kwh": outcome.tradable_wh / 1000,
        "bill": money(outcome.bill),
        "bill_without_market": money(outcome.bill_without_market),
        "saving": money(outcome.saving),
        "subsidy": money(outcome.subsidy),
        "possible_saving": money(outcome.possible_saving),
        "saving_kept": outcome.saving_kept,
        "members_worse_off": outcome.members_worse_off,
        **{f"{kind}_slots": tally.slots for kind, tally in wrong},
        **{f"{kind}_wh": tally.wh for kind, tally in wrong},
        "forecast_mae_wh": outcome.forecast_mae_wh,
        "consumption_mape_percent": outcome.consumption_mape_percent,
        "generation_mape_percent": outcome.generation_mape_percent,
    }


def rows_as_json(rows: Sequence[Row]) -> list[dict[str, object]]:
    """The rows with money and prices as exact decimal strings."""
    return [
        {key: f"{cell:f}" if isinstance(cell, Decimal) else cell for key, cell in row.items()} for row in rows
    ]


def money(amount: int) -> Decimal:
    """An amount as currency, exactly."""
    return Decimal(format_money(amount))


def _matchable_wh(slot: Sequence[Auction]) -> int:
    """The smaller of a slot's supply and demand. Later rounds repeat what was unfilled, and may add more."""
    traded_wh = most_wh = 0
    for auction in slot:
        sides_wh = (sum(offer.wh for offer in side) for side in (auction.book.bids, auction.book.asks))
        most_wh = max(most_wh, traded_wh + min(sides_wh))
        traded_wh += indices.volume_wh(auction.trades)
    return most_wh


def _mean(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return fmean(defined) if defined else None


def _median(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return median(defined) if defined else None
