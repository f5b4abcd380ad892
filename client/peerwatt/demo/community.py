"""A market with play money on a devnet, and the files that its members' commands read."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from peerwatt.actions.launch import MarketSettings, deploy
from peerwatt.chain.keystores import create_keystore
from peerwatt.chain.sender import Sender
from peerwatt.community.roles import RESERVE
from peerwatt.devnet import Devnet
from peerwatt.devnet.plan import HOST, free_ports
from peerwatt.files.output import write_text
from peerwatt.market.orders import Limits

ROLES = ("admin", "operator", "meter")


class DemoCommunity:
    """Makes a key for each role and member, deploys, and admits the members.

    `terms` are keys of a market's settings file. In a retail market, the admin is also the retailer.
    """

    def __init__(
        self, devnet: Devnet, folder: Path, members: Sequence[str], terms: Mapping[str, object], metered: bool
    ) -> None:
        self.devnet, self.folder = devnet, folder
        password = secrets.token_hex(16)
        write_text(folder / "keys" / "password", password, private=True)
        reserves = [RESERVE] if terms.get("settlement") == "monthly" else []
        self.keys = {
            name: create_keystore(folder / "keys" / f"{name}.json", password, light=True)
            for name in (*ROLES, *reserves, *members)
        }
        self.members = {name: str(self.keys[name].address) for name in members}
        devnet.fund(*(key.address for key in self.keys.values()))

        roles = {
            "clearer": self.keys["operator"].address,
            "meter": self.keys["meter"].address if metered else None,
        } | {role: self.keys[role].address for role in reserves}
        settings = MarketSettings.model_validate({"rpc": devnet.rpc, **roles, **terms})
        self.admin = Sender(devnet.connect(), self.keys["admin"])
        self.deployment = deploy(settings, self.admin, folder / "deployment.json")
        self.market = self.deployment.connect()
        self.market.admit(self.admin, dict.fromkeys(self.members.values(), Limits()))
        (self.port,) = free_ports(1)

    @property
    def relay(self) -> str:
        return f"http://{HOST}:{self.port}"

    def fund(self, accounts: Iterable[str], amount: int) -> None:
        """Mints test tokens, and deposits `amount` into each account."""
        market, funded = self.market, list(accounts)
        total = market.tokens(amount) * len(funded)
        market.token.send(self.admin, "mint", self.admin.address, total)
        market.token.send(self.admin, "approve", market.address, total)
        for account in funded:
            market.deposit(self.admin, account, amount)

    def options(self, name: str, validator: int = 0) -> list[object]:
        """The flags with which a command acts as `name`, asking this validator first."""
        keys, rpc = self.folder / "keys", self.devnet.rpc
        nodes = [part for url in (*rpc[validator:], *rpc[:validator]) for part in ("--rpc", url)]
        key = ("--keystore", keys / f"{name}.json", "--password-file", keys / "password")
        return ["--deployment", self.folder / "deployment.json", *key, *nodes]
