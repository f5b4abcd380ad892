import json


def test_the_demo_trades_refuses_the_cheat_audits_and_names_its_report(peerwatt, tmp_path):
    ran = peerwatt("demo", "--out", tmp_path)
    assert ran.code == 0, ran.err
    marks = (
        "without market",
        "BuyerAboveBid",
        "MoneySkimmed",
        "WrongPrice",
        "TradeLeftOut",
        "The audit passed",
    )
    places = [ran.out.index(mark) for mark in marks]
    assert places == sorted(places)
    assert ran.out.rstrip().endswith(str(tmp_path / "report.html"))
    assert "The market saved its members" in (tmp_path / "report.html").read_text(encoding="utf-8")

    audit = json.loads(peerwatt("audit", tmp_path / "record.json", "--json").out)
    assert (audit["ok"], audit["auctions"]) == (True, 24)
    assert audit["trades"] > 100


def test_slots_are_for_the_devnet_only(peerwatt):
    ran = peerwatt("demo", "--slots", 3)
    assert ran.code == 2 and "--devnet" in ran.err
