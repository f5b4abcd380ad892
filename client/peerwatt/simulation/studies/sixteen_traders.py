"""The published book of eight sellers and eight buyers, under the mechanisms that were compared on it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal

from peerwatt.market.book import Trade
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Order, Side, Step
from peerwatt.market.units import RATE_PER_PRICE, format_decimal
from peerwatt.simulation.books import seeded_book
from peerwatt.simulation.indices import Row, book_indices
from peerwatt.simulation.studies.study import Claim, Study, figure

# Wh, and tenths of a cent per kWh.
_SELLERS = (200, 100), (150, 105), (100, 110), (150, 120), (100, 121), (100, 125), (150, 130), (100, 132)
_BUYERS = (150, 140), (150, 135), (200, 130), (100, 125), (100, 122), (100, 120), (100, 115), (100, 110)

ORDERS = tuple(
    Order(f"{letter}{number}", (Step(side, wh, tenths * 1000),))
    for letter, side, traders in (("S", Side.SELL, _SELLERS), ("B", Side.BUY, _BUYERS))
    for number, (wh, tenths) in enumerate(traders, 1)
)
_FIGURES = "volume_wh", "trades", "buyer_welfare", "seller_welfare", "mti"
_PUBLISHED = {
    "uniform": "700 Wh at 12.2",
    "average": "700 Wh at 12.15",
    "vcg": "700 Wh, buyers at 12.1 and sellers at 12.2",
    "mcafee": "600 Wh, buyers at 12.2 and sellers at 12.1",
    "trade-reduction": "600 Wh, buyers at 12.2 and sellers at 12.1",
    "vickrey": "700 Wh at 12",
    "winners-mean": "700 Wh at 12.08",
    "second-price": "700 Wh at 13.5, 13, 12.5, 12.2, 12",
}


def run(seed: int) -> Study:
    book = seeded_book(ORDERS, Band(100_000, 200_000), seed)
    results = {name: clear(book, name, as_published=True) for name in ("midpoint", "pay-as-bid", *_PUBLISHED)}
    rows: list[Row] = []
    for name, trades in results.items():
        indices = book_indices(book, trades)
        figures = {key: indices[key] for key in _FIGURES}
        underpaid = {trade.seller for trade in trades if trade.seller_rate < trade.ask.price * RATE_PER_PRICE}
        rows.append({"mechanism": name, **figures, "underpaid": " ".join(sorted(underpaid))})
    data = (
        "The published book of 16 traders. Prices are as published, not clamped; findings give them in cents."
    )
    return Study("The 16-trader example", data, rows, list(_findings(rows, results)))


def _findings(rows: Sequence[Row], results: Mapping[str, Sequence[Trade]]) -> Iterator[Claim]:
    wording = "{volume_wh} Wh in {trades} trades, with a welfare of {buyer_welfare} and {seller_welfare}"
    half = Decimal("0.0151") / 2
    published = wording.format(volume_wh=700, trades=8, buyer_welfare=half, seller_welfare=half)
    ours = wording.format(**rows[0])
    yield Claim(f"midpoint: {published}", ours, ours == published)
    for name, published in _PUBLISHED.items():
        ours = _describe(results[name])
        yield Claim(f"{name}: {published}", ours, ours == published)
    mti = {row["mechanism"]: figure(row, "mti") for row in rows}
    yield Claim("midpoint has an MTI of 1", f"{mti['midpoint']:.4f}", round(mti["midpoint"], 2) == 1)
    for name, extreme, word in ("pay-as-bid", min, "lowest"), ("vickrey", max, "highest"):
        yield Claim(f"{name} has the {word} MTI", f"{mti[name]:.4f}", mti[name] == extreme(mti.values()))


def _describe(trades: Sequence[Trade]) -> str:
    wh = sum(trade.wh for trade in trades)
    buyers, sellers = _cents(t.buyer_rate for t in trades), _cents(t.seller_rate for t in trades)
    return (
        f"{wh} Wh at {buyers}"
        if buyers == sellers
        else f"{wh} Wh, buyers at {buyers} and sellers at {sellers}"
    )


def _cents(rates: Iterable[int]) -> str:
    return ", ".join(format_decimal(rate // RATE_PER_PRICE, 4) for rate in dict.fromkeys(rates))
