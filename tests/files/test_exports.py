import csv

from peerwatt.files.exports import statement_rows, trade_rows, write_statements, write_trades
from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.history import Auction, History, Statement
from peerwatt.market.orders import Band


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
