import csv

from peerwatt.market.allocation import pool_allocations, retail_allocation
from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.history import Auction, History, Statement
from peerwatt.market.orders import Band
from peerwatt.market.pool import Share
from peerwatt.market.statements import Fill
from peerwatt.outputs.exports import (
    statement_rows,
    trade_rows,
    write_allocations,
    write_statements,
    write_trades,
)


def history(transactions=()):
    bid, ask = Offer("=cmd()", 0, 500, 190_000), Offer("bo", 0, 300, -50_000)
    book = Book((bid,), (ask,), Band(-50_000, 200_000), bytes(32))
    trade = Trade(bid, ask, 300, -10_000 * 10**9, -10_000 * 10**9)
    statement = Statement("bo", deposits=10**18, sold_wh=300, received=-3 * 10**15, fees=6 * 10**13)
    return History(
        "midpoint", 200, 3600, [Auction(7, 3600, 1, book, [trade], transactions)], [statement], "east"
    )


def test_a_trade_row_is_exact_and_carries_its_transaction():
    assert list(trade_rows([history(["0xab"])])) == [
        {
            "community": "east",
            "auction": 7,
            "slot_start": "1970-01-01T01:00:00+00:00",
            "round": 1,
            "buyer": "=cmd()",
            "seller": "bo",
            "wh": 300,
            "bid": "0.19",
            "ask": "-0.05",
            "buyer_price": "-0.01",
            "seller_price": "-0.01",
            "fee": "0.00006",
            "transaction": "0xab",
        }
    ]
    assert next(trade_rows([history()]))["transaction"] is None


def test_the_files_hold_the_same_rows_with_names_kept_as_text(tmp_path):
    write_trades(tmp_path / "trades.csv", [history(["0xab"])])
    write_statements(tmp_path / "statements.csv", [history()])
    (trade,) = csv.DictReader((tmp_path / "trades.csv").read_text().splitlines())
    (statement,) = csv.DictReader((tmp_path / "statements.csv").read_text().splitlines())
    expected = {key: str(value) for key, value in next(trade_rows([history(["0xab"])])).items()}
    assert trade == {**expected, "buyer": "'=cmd()"}
    assert statement == {key: str(value) for key, value in next(statement_rows([history()])).items()}
    assert statement["closing_balance"] == "0.99694"


def test_an_allocation_file_shows_a_missing_reading_as_missing_and_a_cut_one_as_cut(tmp_path):
    band, sale = Band(100_000, 200_000), Fill(sold_wh=600, received=96 * 10**15)
    cut = pool_allocations(900, band, ["c"], [Share("c", 900, 400, 0, 200, 100, 35 * 10**15, 0)], {})
    rows = [retail_allocation(0, "=a", band, sale, None), *cut]
    write_allocations(tmp_path / "allocation.csv", {"east": iter(rows)})
    assert (tmp_path / "allocation.csv").read_text().splitlines() == [
        "slot_start,member,metered_wh,traded_wh,shared_wh,retail_wh,trade_cost,charge,fees,retail_cost,cost,"
        "cost_alone,export_price,import_price,reading,counted_wh,community",
        "1970-01-01T00:00:00+00:00,'=a,,-600,0,,-0.096,0,0,,,,0.1,0.2,missing,0,east",
        "1970-01-01T00:15:00+00:00,c,900,0,200,700,0,0.035,0,0.14,0.175,0.18,0.1,0.2,cut,400,east",
    ]
