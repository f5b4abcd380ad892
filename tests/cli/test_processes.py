import json
import socket
import time

import pytest
from eth_account import Account

from peerwatt.chain.deployment import write_deployment
from peerwatt.chain.sandbox import play_account
from peerwatt.services import runtime
from tests.support import streets
from tests.support.streets import open_street, street_node

__all__ = ["open_street", "street_node"]


@pytest.fixture
def street(open_street, monkeypatch):
    """A street with its files in the current folder. Ann's key is the default."""
    street = open_street(metered=True)
    monkeypatch.chdir(street.folder)
    monkeypatch.setenv("PEERWATT_PASSWORD", "secret")
    monkeypatch.setenv("PEERWATT_KEYSTORE", "ann.json")
    monkeypatch.delenv("PEERWATT_DEPLOYMENT", raising=False)
    write_deployment(street.folder / "deployment.json", street.deployment)
    for name in ("ann", "stranger"):
        street.sender(name)
        keystore = Account.encrypt(play_account(name).key, "secret", kdf="pbkdf2", iterations=2)
        (street.folder / f"{name}.json").write_text(json.dumps(keystore))
    (street.folder / "addresses.csv").write_text(f"member,address\nann,{street.at['ann']}\n")
    street.meter_file()
    return street


@pytest.fixture
def one_auction(street, monkeypatch):
    """Runs a command's loop through one auction against Cy's agent, moving the chain's time for it."""

    def run(step, _poll_seconds, is_done):
        opens, reveals, clears, closes = street.windows
        for moment in (opens, reveals, clears + 1000, closes - 10):
            street.play(moment)
            time.sleep(0.2)  # The command reuses a look at the chain for this long.
            step()
            is_done(False)

    street.agent("cy")
    monkeypatch.setattr(runtime, "run", run)


def test_order_prints_its_trades(street, one_auction, peerwatt):
    ran = peerwatt("order", "--buy", "0.2kWh@0.19", "--buy", "100 Wh @ 0.105", "--json")
    result = json.loads(ran.out)
    assert (ran.code, result["status"], result["bought_wh"], result["sold_wh"]) == (0, "settled", 200, 0)
    parties = {"buyer": street.at["ann"], "seller": street.at["cy"]}
    assert result["trades"] == [parties | {"wh": 200, "buyer_price": "0.15", "seller_price": "0.15"}]
    assert "Bought 200 Wh" in peerwatt("order").out


def test_the_agent_takes_its_settings_from_a_file(street, one_auction, peerwatt):
    (street.folder / "agent.toml").write_text(
        f'files = ["meters.csv"]\nmember = "ann"\nreplay = "{street.slot},2024-06-01T12:00Z,1h"\n'
        'strategy = "limit"\n[household]\nforecast = "persistence"\nbuy_share = 0.5\n'
    )
    ran = peerwatt("agent", "--config", "agent.toml")
    assert ran.code == 0 and "sent its own opening" in ran.err
    assert street.events("Revealed")[1].arguments["steps"] == (streets.BID._replace(wh=250),)


def test_the_agent_takes_its_own_highest_price(street, one_auction, peerwatt):
    replay = f"{street.slot},2024-06-01T12:00Z,1h"
    flags = "--member", "ann", "--replay", replay, "--forecast", "persistence", "--max-price", "0.19"
    assert "the band reaches 0.2, beyond --max-price" in peerwatt("agent", "meters.csv", *flags).err
    assert street.account("ann").auction == 0


def test_each_command_names_what_is_wrong(street, peerwatt):
    agent, order = ("agent", "meters.csv", "--member", "ann"), ("order", "--buy", "1Wh@0.1")
    meter = ("meter", "meters.csv", "--addresses", "addresses.csv")
    write_deployment(street.folder / "other.json", street.deployment.model_copy(update={"chain_id": 5}))
    (street.folder / "wrong").write_text("guess")
    (street.folder / "typo.toml").write_text("[household]\nbid_limt = 1\n")
    with socket.socket() as closed, socket.create_server(("127.0.0.1", 0)) as taken:
        closed.bind(("127.0.0.1", 0))
        shared = {
            ("--deployment", "other.json"): "wrong chain id",
            ("--password-file", "wrong"): "wrong password",
            ("--rpc", f"http://127.0.0.1:{closed.getsockname()[1]}"): "cannot reach the node",
        }
        cases = {
            (*command, *flags): cause
            for command in (agent, order, meter, ("operator",))
            for flags, cause in shared.items()
        } | {
            (*agent, "--keystore", "stranger.json"): "is not a member",
            (*order, "--keystore", "stranger.json"): "is not a member",
            (*agent, "--config", "typo.toml"): "'household.bid_limt' is not a known key",
            (*agent, "--replay", "5,noon,1h"): "--replay takes SLOT,TIME,LENGTH",
            (*agent, "--relay", "localhost"): "must look like http://host:port",
            ("agent", "meters.csv"): "say which with --member",
            ("agent", "missing.csv"): "missing.csv",
            ("order", "--sell", "500@0.1"): "as in 500Wh@0.18",
            ("operator", "--port", taken.getsockname()[1]): "already in use",
            meter: "is not a meter of this market",
        }
        for arguments, cause in cases.items():
            ran = peerwatt(*arguments)
            assert ran.code == 2 and cause in ran.err, (arguments, ran.err)
