import json

import pytest

from tests.support.nodes import anvil
from tests.support.shared import BOOKS

EXPECTED = json.loads((BOOKS / "expected.json").read_text())
CASES = [(book, mechanism) for book, case in EXPECTED.items() for mechanism in case["trades"]]
PUBLISHED = BOOKS / "published.csv"


def cleared(peerwatt, book, mechanism, *flags):
    band = "--export-price", EXPECTED[book]["export_price"], "--import-price", EXPECTED[book]["import_price"]
    ran = peerwatt("clear", BOOKS / f"{book}.csv", "--mechanism", mechanism, *band, "--json", *flags)
    assert ran.code == 0, ran.err
    return json.loads(ran.out)


def lines(result):
    return [" ".join(map(str, trade.values())) for trade in result["trades"]]


def orders(tmp_path, *rows, header="member,side,wh,price"):
    path = tmp_path / "orders.csv"
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


@pytest.mark.parametrize(("book", "mechanism"), CASES)
def test_the_contract_records_the_expected_trades_and_memory_agrees(peerwatt, book, mechanism):
    on_chain = cleared(peerwatt, book, mechanism, "--chain")
    assert lines(on_chain) == EXPECTED[book]["trades"][mechanism]
    assert list(on_chain.pop("gas")) == ["commit", "reveal", "clear", "per_order", "largest_transaction"]
    assert on_chain == cleared(peerwatt, book, mechanism)


def test_the_published_example_has_its_indices(peerwatt):
    result = cleared(peerwatt, "published", "midpoint")
    assert (result["volume_wh"], result["welfare"], result["budget_surplus"]) == (700, "0.0151", "0")
    assert result["mti"] == pytest.approx(0.9874, abs=5e-5)


def test_a_node_over_rpc_serves_one_book_after_another(peerwatt):
    with anvil() as url:
        for mechanism in ("midpoint", "mcafee"):
            result = cleared(peerwatt, "negative", mechanism, "--rpc", url)
            assert lines(result) == EXPECTED["negative"]["trades"][mechanism]


def test_as_published_lists_the_breach(peerwatt):
    result = cleared(peerwatt, "published", "winners-mean", "--as-published")
    assert {trade["seller_price"] for trade in result["trades"]} == {"0.1208"}
    assert result["violations"] == [
        {"rule": "SellerBelowAsk", "detail": "S5 would get 0.1208, below its ask of 0.121"}
    ]


def test_the_contract_refuses_the_published_price_and_names_the_seller(peerwatt):
    ran = peerwatt("clear", PUBLISHED, "--mechanism", "winners-mean", "--as-published", "--chain", "--json")
    assert ran.code == 1
    assert "SellerBelowAsk" in ran.err and "S5" in ran.err
    assert json.loads(ran.out)["refused"]["rule"] == "SellerBelowAsk"


def test_the_seed_decides_a_tie_alike_in_memory_and_on_chain(peerwatt, tmp_path):
    path = orders(tmp_path, "a,sell,100,0.1", "b,sell,100,0.1", "c,buy,100,0.2")

    def winner(*flags):
        return json.loads(peerwatt("clear", path, "--json", *flags).out)["trades"][0]["seller"]

    seeds = {winner("--seed", seed): seed for seed in range(8)}
    assert {name: winner("--seed", seed, "--chain") for name, seed in seeds.items()} == {"a": "a", "b": "b"}


def test_a_whole_only_step_that_cannot_be_filled_is_dropped_on_chain(peerwatt, tmp_path):
    rows = "big,sell,900,0.1,yes", "small,sell,50,0.12,no", "b,buy,100,0.2,no"
    path = orders(tmp_path, *rows, header="member,side,wh,price,whole")
    assert lines(json.loads(peerwatt("clear", path, "--chain", "--json").out)) == ["b small 50 0.16 0.16"]


def test_the_table_shows_trades_fees_and_names_as_text(peerwatt, tmp_path):
    path = orders(tmp_path, "[red]s,sell,1000,0.1", "b,buy,1000,0.2")
    ran = peerwatt("clear", path, "--fee-bps", 200)
    assert "[red]s" in ran.out and "0.15" in ran.out
    assert "Grid fees:      0.003" in ran.out


def test_flags_win_over_the_config_file(peerwatt, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('mechanism = "uniform"\nfee-bps = 100\nimport_price = 0.2\n')
    result = json.loads(peerwatt("clear", PUBLISHED, "--config", config, "--mechanism", "vcg", "--json").out)
    # 1% of 600 Wh at 0.122, and on S5's 100 Wh only its whole gain of 0.001.
    assert (result["mechanism"], result["fees"]) == ("vcg", "0.000832")


@pytest.mark.parametrize(
    ("row", "flags", "message"),
    [
        ("b,hold,100,0.2", (), "orders.csv, line 3"),
        ("b,buy,100,0.3", ("--import-price", "0.2"), "orders.csv, line 3"),
        ("b,buy,100,0.2", ("--export-price", "0.3", "--import-price", "0.2"), "is above the import price"),
        ("b,buy,100,0.2", ("--mechanism", "best"), "there is no mechanism 'best'"),
        ("b,buy,100,0.2", ("--fee-bps", "10001"), "the fee is 0 to 10000"),
        ("b,buy,100,0.2", ("--rpc", "localhost"), "must look like http://host:port"),
    ],
)
def test_bad_input_exits_2_with_its_cause(peerwatt, tmp_path, row, flags, message):
    ran = peerwatt("clear", orders(tmp_path, "s,sell,100,0.1", row), *flags)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
