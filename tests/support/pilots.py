"""Keys, settings and a node, as the live commands find them."""

import json
import re
import shlex
from contextlib import chdir, contextmanager

from peerwatt.chain.keystores import create_keystore
from peerwatt.chain.local import create_chain
from peerwatt.chain.node import Node
from tests.support.nodes import anvil

PASSWORD = "correct horse"
SETTINGS = "slot_seconds = 900\nexport_price = 0.10\nimport_price = 0.20\n"
INIT = "--currency EUR --timezone Europe/Vienna --export-price 0.10 --import-price 0.20 --light"
START = 1_805_000_400
"""2027-03-14 05:00 UTC, two hours before New York's clocks go forward."""


class Pilot:
    """Works in the current folder, where it puts admin.json, ann.json, bob.json and market.toml."""

    def __init__(self, url, folder, peerwatt):
        self.url, self.node, self.peerwatt = url, Node.connect([url]), peerwatt
        self.admin, self.ann, self.bob = (
            create_keystore(folder / f"{name}.json", PASSWORD, light=True).address
            for name in ("admin", "ann", "bob")
        )
        for address in (self.admin, self.ann, self.bob):
            self.node.request("anvil_setBalance", address, hex(10**20))
        (folder / "market.toml").write_text(f'rpc = ["{url}"]\n{SETTINGS}')

    def run(self, command, key=None):
        return self.peerwatt(*shlex.split(command), *(["--keystore", f"{key}.json"] if key else []))

    def json(self, command, key=None):
        ran = self.run(f"{command} --json", key)
        assert ran.code == 0, ran.err
        return json.loads(ran.out)

    def open_market(self):
        """Deploys, and leaves Ann a member with 100 in her wallet."""
        for command in ("deploy market.toml", "member add ann.json", "admin mint 100 ann.json"):
            self.json(command, "admin")

    def sent(self, address, tag="latest"):
        return self.node.number("eth_getTransactionCount", address, tag)


class Organiser:
    """Has made a community in `folder`, and runs each command in it or in a household's folder."""

    def __init__(self, url, folder, peerwatt, flags=""):
        self.url, self.node, self.folder, self.peerwatt = url, Node.connect([url]), folder, peerwatt
        folder.mkdir()
        self.keys = self.json(f"init {INIT} {flags}")["keys"]
        self.give_gas(*self.keys.values())
        self.json(f"init --rpc {url}")

    def run(self, command, where=None):
        with chdir(where or self.folder):
            return self.peerwatt(*shlex.split(command))

    def json(self, command, where=None):
        ran = self.run(f"{command} --json", where)
        assert ran.code == 0, ran.err
        return json.loads(ran.out)

    def give_gas(self, *addresses):
        for address in addresses:
            self.node.request("anvil_setBalance", address, hex(10**20))

    def join(self, name, meter, folder_name):
        """The household's side of joining. Returns its folder, its address and the organiser's command."""
        home = self.folder.parent / folder_name
        joined = self.json(f"join invitation.json {home} --name {shlex.quote(name)} --meter {meter} --light")
        self.give_gas(joined["address"])
        return home, joined["address"], joined["command"].removeprefix("peerwatt ")


def fails(ran, code, cause):
    assert (ran.code, ran.out) == (code, "")
    assert re.search(cause, ran.err), ran.err


@contextmanager
def running_pilot(folder, monkeypatch, peerwatt):
    with private_chain(folder, monkeypatch) as url:
        yield Pilot(url, folder, peerwatt)


@contextmanager
def private_chain(folder, monkeypatch):
    """Anvil, and an environment in which commands keep all their files under `folder`."""
    keep_private(folder, monkeypatch)
    with anvil("--hardfork", "london", "--accounts", 0, "--timestamp", START) as url:
        yield url


def keep_private(folder, monkeypatch):
    """Makes commands keep all their files under `folder`."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PEERWATT_PASSWORD", PASSWORD)
    for name in ("HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(folder / "home"))
    for name in ("PEERWATT_KEYSTORE", "PEERWATT_DEPLOYMENT", "PEERWATT_COMMUNITY"):
        monkeypatch.delenv(name, raising=False)


class LocalOrganiser(Organiser):
    """An organiser whose chain is a file in its folder."""

    def __init__(self, folder, peerwatt, flags=""):
        self.folder, self.peerwatt = folder, peerwatt
        create_chain(folder / "chain.sqlite")
        self.url = f"local:{folder / 'chain.sqlite'}"
        self.node = Node.connect([self.url])
        self.keys = self.json(f"init {INIT} {flags} --rpc local:chain.sqlite")["keys"]

    def give_gas(self, *addresses):
        """Gas is free."""
