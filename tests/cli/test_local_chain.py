"""The commands, in a community whose chain is a file."""

import json
import shutil

import pytest

from peerwatt import connect
from peerwatt.chain.node import LOCAL_CAVEAT
from peerwatt.errors import InputError
from tests.support.pilots import PASSWORD, LocalOrganiser, fails, keep_private


@pytest.fixture
def organiser(tmp_path, monkeypatch, peerwatt):
    keep_private(tmp_path, monkeypatch)
    return LocalOrganiser(tmp_path / "street", peerwatt)


def test_the_commands_work_with_no_node_and_no_coin_and_the_folder_can_move(organiser, tmp_path):
    folder = organiser.folder
    assert json.loads((folder / "deployment.json").read_text())["rpc"] == ["local:chain.sqlite"]
    (folder / "members.csv").write_text("name,address,meter\nAnn,,1\nBen,,2\n")
    organiser.json("member sync --make-keys --light --deposit 20")
    organiser.folder = shutil.move(folder, tmp_path / "moved")
    for command in ("admin mint 5 admin", "deposit 5 --for Ann", "withdraw 1 --keystore Ann", "admin pause"):
        organiser.json(command)
    organiser.json("tariff set --export-price 0.05 --import-price 0.30")
    fails(organiser.run("withdraw 99 --keystore Ann"), 1, "InsufficientFunds")
    assert organiser.json("balance Ann")["balance"] == "24"

    status = organiser.json("status --deployment moved/deployment.json", tmp_path)
    assert (status["local"], status["held"]) == (True, "44")
    assert LOCAL_CAVEAT in organiser.run("status").out
    audit = organiser.json(f"audit --market {status['market']} --rpc local:moved/chain.sqlite", tmp_path)
    assert audit["ok"] and audit["block"] == status["block"]
    assert LOCAL_CAVEAT in audit["unchecked"]
    assert not any("could not be checked" in line for line in audit["unchecked"])

    assert "Ann" in json.dumps(organiser.json("statement"))


def test_nothing_that_trades_starts_and_a_lost_chain_is_not_replaced(organiser):
    (organiser.folder / "home.csv").write_text("time,net_kwh\n")
    for command in ("operator", "meter", "agent home.csv", "order --buy 1kWh@0.15"):
        fails(organiser.run(command), 2, "local chain, which has no auctions")
    market = connect(organiser.folder / "deployment.json")
    with pytest.raises(InputError, match="no auctions"):
        market.wallet(organiser.folder / "keys" / "admin.json", PASSWORD).order()
    (organiser.folder / "chain.sqlite").unlink()
    fails(organiser.run("status"), 2, "there is no local chain here")
    assert not (organiser.folder / "chain.sqlite").exists()
