"""Several mechanisms on the same input, each reduced to one row of indices and measured properties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from heapq import nlargest
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from peerwatt.errors import InputError
from peerwatt.market import indices
from peerwatt.market.book import Book
from peerwatt.market.mechanisms import clear, find_mechanism, mechanism_names
from peerwatt.market.properties import Properties, measure_properties, optimum
from peerwatt.market.units import RATE_DECIMALS
from peerwatt.outputs.notebook import html_table, make_frame
from peerwatt.simulation.indices import (
    Row,
    book_indices,
    money,
    period_indices,
    rows_as_json,
    slots_of,
    trade_indices,
)
from peerwatt.simulation.parallel import in_parallel
from peerwatt.simulation.ranking import summarise_book, summarise_run
from peerwatt.simulation.scenario import MeterData, Period, Progress, Scenario, prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import notes_on, play

if TYPE_CHECKING:
    from pandas import DataFrame

SEARCHED_BOOKS = 3
MISREPORTS_PER_BOOK = 100
_MOST_POINTS = 500
_MISREPORTS = "The misreport gain is the most found by changing one step's price, so it is a lower bound."


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` measured.

    Attributes
    ----------
    rows : sequence of dict
        For each mechanism, its name, its `book_indices` or `run_indices`, and its measured properties.
    summary : sequence of str
        A few sentences on which mechanisms did best, and why.
    notes : sequence of str
        What a reader of the figures should know.
    competition : sequence
        For each mechanism, some slots' Wh wanted less Wh offered, each with its price per kWh.
    period : Period or None
        The slots of the run. None for a book.

    Examples
    --------
    >>> book = peerwatt.seeded_book(peerwatt.read_orders("tests/data/books/published.csv"))
    >>> peerwatt.compare(book, mechanisms=["midpoint", "mcafee"]).to_frame()["volume_kwh"].tolist()
    [0.7, 0.6]
    """

    rows: Sequence[Row]
    summary: Sequence[str]
    notes: Sequence[str]
    competition: Sequence[Sequence[tuple[int, float]]] = ()
    period: Period | None = None

    def __repr__(self) -> str:
        return f"<Comparison: {self.summary[0]}>"

    def _repr_html_(self) -> str:
        keys = ("traded_kwh", "saving", "members_worse_off") if self.period else ("volume_wh", "welfare")
        rows = [[row["mechanism"], *(round(row[key], 4) for key in keys)] for row in self._float_rows()]
        return html_table(" ".join(self.summary), ["mechanism", *keys], rows)

    def as_json(self) -> dict[str, Any]:
        """The object that `peerwatt compare --json` prints."""
        return {"results": rows_as_json(self.rows), "notes": list(self.notes), "summary": list(self.summary)}

    def to_frame(self) -> "DataFrame":
        """A row for each mechanism, with energy in kWh and money in currency. It needs pandas."""
        frame = make_frame(list(self.rows[0]), (list(row.values()) for row in self._float_rows()))
        in_wh = {name: f"{name.removesuffix('_wh')}_kwh" for name in frame if name.endswith("_wh")}
        frame[list(in_wh)] = frame[list(in_wh)].astype(float) / 1000
        return frame.rename(columns=in_wh)

    def _float_rows(self) -> list[dict[str, Any]]:
        return [
            {key: float(cell) if isinstance(cell, Decimal) else cell for key, cell in row.items()}
            for row in self.rows
        ]


def compare(
    data: "Book | MeterData",
    settings: Settings | None = None,
    mechanisms: Sequence[str] | None = None,
    *,
    as_published: bool = False,
    jobs: int = 1,
    progress: Progress | None = None,
) -> Comparison:
    """Runs several mechanisms on the same book or meter data, and measures each.

    Parameters
    ----------
    data : Book, Meters or pandas.DataFrame
        One auction's book, or the readings of a run. The forecasts are made once for all mechanisms.
    settings : Settings, optional
        As for `simulate`, without Shapley values or a grid. Of them, a book takes only `fee_bps`.
    mechanisms : sequence of str, optional
        Their names. By default, all but `sbba` and `continuous`.
    as_published : bool
        For a book: whether prices may break the traders' limits, as some published rules let them.
    jobs : int
        The processes to use. Other processes know only the built-in mechanisms and strategies, and a script
        that uses them needs an `if __name__ == "__main__":` guard.
    progress : callable, optional
        Is told the steps done and the steps in all, first of the forecasts and then of the mechanisms.

    Returns
    -------
    Comparison
        A row of indices for each mechanism, and a few sentences on which did best.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, forecast="perfect", strategy="limit")
    >>> comparison = peerwatt.compare(peerwatt.read_demo_meters(), settings, ["midpoint", "trade-reduction"])
    >>> comparison.summary[0].startswith("Best: midpoint")
    True
    """
    settings, names = settings or Settings(), checked_names(mechanisms)
    if settings.shapley or settings.grid:
        raise InputError(
            "--shapley and --grid are for `simulate` and `run`, which show one mechanism in full"
        )
    if isinstance(data, Book):
        measure = partial(on_book, data, fee_bps=settings.fee_bps, as_published=as_published)
        rows = in_parallel(measure, names, jobs, progress)
        return Comparison(rows, summarise_book(rows), [_MISREPORTS], [()] * len(rows))
    if as_published:
        raise InputError("--as-published is for a book: in a run, the market refuses a price outside a limit")
    scenario = prepare(data, settings, progress)
    results = in_parallel(partial(on_meters, scenario, settings), names, jobs, progress)
    rows, competition = [row for row, _ in results], [points for _, points in results]
    searched = f"{_MISREPORTS} It is sought in the {SEARCHED_BOOKS} auctions with the most welfare at stake."
    summary = summarise_run(rows, pooled=settings.settlement != "retail")
    return Comparison(rows, summary, [*notes_on(scenario, settings), searched], competition, scenario.period)


def checked_names(mechanisms: Sequence[str] | None) -> list[str]:
    """The mechanisms to compare, each once."""
    if isinstance(mechanisms, str):
        mechanisms = [mechanisms]
    names = mechanism_names() if mechanisms is None else list(dict.fromkeys(mechanisms))
    if not names:
        raise InputError("name at least one mechanism to compare")
    for name in names:
        find_mechanism(name)
    return names


def on_book(book: Book, mechanism: str, *, fee_bps: int = 0, as_published: bool = False) -> Row:
    """What one mechanism makes of a book."""
    trades = clear(book, mechanism, as_published=as_published)
    properties = measure_properties(book, mechanism, as_published=as_published)
    return {"mechanism": mechanism, **book_indices(book, trades, fee_bps), **_properties([properties])}


def on_meters(scenario: Scenario, settings: Settings, mechanism: str) -> tuple[Row, list[tuple[int, float]]]:
    """One mechanism's row and `competition`. Misreports are tried on the few books with most at stake."""
    outcome = play(scenario, replace(settings, mechanism=mechanism))
    slots = slots_of(outcome)
    books = [auction.book for slot in slots for auction in slot if auction.book.bids and auction.book.asks]
    searched = set(map(id, nlargest(SEARCHED_BOOKS, books, key=optimum)))
    properties = [
        measure_properties(book, mechanism, max_misreports=MISREPORTS_PER_BOOK * (id(book) in searched))
        for book in books
    ]
    row = {"mechanism": mechanism, **trade_indices(slots, settings.fee_bps), **_properties(properties)}
    competition = [
        (indices.competitiveness(slot[0].book), rate / 10**RATE_DECIMALS)
        for slot in slots
        if (rate := indices.average_rate([trade for auction in slot for trade in auction.trades])) is not None
    ]
    return row | period_indices(outcome), competition[:: len(competition) // _MOST_POINTS + 1]


def _properties(measured: Sequence[Properties]) -> Row:
    """The four properties over all these books."""
    lies = [one.best_misreport for one in measured if one.best_misreport]
    whole = Properties(
        limit_breaches=sum(one.limit_breaches for one in measured),
        budget_surplus=sum(one.budget_surplus for one in measured),
        gains_from_trade=sum(one.gains_from_trade for one in measured),
        optimum=sum(one.optimum for one in measured),
        best_misreport=max(lies, key=attrgetter("gain"), default=None),
        misreports_tried=sum(one.misreports_tried for one in measured),
    )
    return {
        "individually_rational": whole.individually_rational,
        "limit_breaches": whole.limit_breaches,
        "budget": whole.budget,
        "share_of_optimum": whole.share_of_optimum,
        "misreport_gain": money(whole.misreport_gain),
        "misreport_member": whole.best_misreport.offer.member if whole.best_misreport else None,
        "misreports_tried": whole.misreports_tried,
    }
