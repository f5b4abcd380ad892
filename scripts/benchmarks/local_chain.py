"""How fast a local chain opens and answers when it holds five years of a community's transactions.

Each month has a close of 30 members, half of whom pay, and a deposit for each member.
"""

import tempfile
import time
from pathlib import Path

from peerwatt.actions.launch import MarketSettings, deploy
from peerwatt.chain.closes import apply_close
from peerwatt.chain.local import create_chain
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import Proposal
from peerwatt.market.closes import Entry
from peerwatt.market.orders import Limits
from scripts.benchmarks.figure import Figure, run_peerwatt

MONTHS, CALLS = 60, 1_000
MEMBERS = [play_account(f"member {number}").address for number in range(30)]


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        chain, deployment = Path(folder, "chain.sqlite"), Path(folder, "deployment.json")
        market = _five_years(chain, deployment)
        began = time.process_time()
        for number in range(CALLS):
            market.account(MEMBERS[number % len(MEMBERS)])
        reading = time.process_time() - began
        balance = run_peerwatt("balance", MEMBERS[0], "--deployment", deployment)
        status = run_peerwatt("status", "--deployment", deployment)
        return [
            Figure("peerwatt balance after five years, start-up included", balance.seconds, "s", at_most=3),
            Figure("peerwatt status after five years, start-up included", status.seconds, "s", at_most=3),
            Figure(f"reading {CALLS:,} accounts", reading, "CPU s"),
            Figure("the chain's file", chain.stat().st_size / 1e6, "MB"),
        ]


def _five_years(chain: Path, deployment: Path) -> Market:
    create_chain(chain)
    rpc = [f"local:{chain}"]
    sender = Sender(Node.connect(rpc), play_account("admin"))
    terms = {"rpc": rpc, "slot_seconds": 900, "export_price": "0.1", "import_price": "0.2"}
    roles = {"settlement": "monthly", "notice_seconds": 0, "reserve": play_account("reserve").address}
    market = deploy(MarketSettings.model_validate(terms | roles), sender, deployment).connect()
    market.admit(sender, dict.fromkeys(MEMBERS, Limits(1_000, 1_000)))
    market.token.send(sender, "mint", sender.address, 10**30)
    market.token.send(sender, "approve", market.address, 10**30)
    entries = [Entry(market.terms.grid, 0), Entry(market.terms.reserve, 0)]
    entries += [Entry(member, (-1) ** seat * 10**18) for seat, member in enumerate(MEMBERS)]
    for nonce in range(1, MONTHS + 1):
        sender.node.request("evm_setNextBlockTimestamp", hex(now := sender.node.block().time + 30 * 86_400))
        for member in MEMBERS:
            market.send(sender, "deposit", member, 10**18)
        span = market.latest_close().closed_until, now // market.timing.slot_seconds
        market.propose(sender, sender.account, Proposal(nonce, *span, nonce.to_bytes(32), entries))
        apply_close(market, sender)
    return market
