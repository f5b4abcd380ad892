"""A key in a deployed market, set to the pace of the market's windows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from eth_account.signers.local import LocalAccount

from peerwatt.chain.market import Market
from peerwatt.chain.sender import Sender
from peerwatt.live.agent.journal import open_journal
from peerwatt.live.agent.member import Member
from peerwatt.live.agent.relays import HttpRelay
from peerwatt.live.deployment import Deployment
from peerwatt.live.watching import Pace, Watch


class Process(NamedTuple):
    """`state` is the folder for what must survive a crash."""

    deployment: Deployment
    market: Market
    sender: Sender
    watch: Watch
    state: Path

    @classmethod
    def of(cls, deployment: Deployment, market: Market, account: LocalAccount, state: Path) -> "Process":
        pace = Pace.of(market.timing)
        watch = Watch(market.node, deployment.confirmations, pace, fresh_seconds=min(pace.poll_seconds, 0.2))
        return cls(deployment, market, Sender(market.node, account, pace.patience), watch, state)

    @contextmanager
    def member(self, relays: Sequence[str] | None) -> Iterator[Member]:
        """The key as a member, with its journal held."""
        clients = [HttpRelay(url, self.watch.pace.request_seconds) for url in relays or ()]
        with open_journal(self.state, self.market.domain, self.sender.address) as journal:
            yield Member(self.market, self.sender, journal, clients)
