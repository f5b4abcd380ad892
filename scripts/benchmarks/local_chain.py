"""How fast a local chain opens and answers when it holds five years of a community's transactions.

Each month has one transaction that changes all 30 balances, as a close does, and 34 single deposits.
"""

import tempfile
import time
from pathlib import Path

from peerwatt.actions.launch import MarketSettings, deploy
from peerwatt.chain.builds import depositor_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.local import create_chain
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Sender
from peerwatt.market.orders import Limits
from scripts.benchmarks.figure import Figure, run_peerwatt

MONTHS, SMALL_A_MONTH, CALLS = 60, 34, 1_000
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
            Figure("peerwatt status after five years, start-up included", status.seconds, "s"),
            Figure(f"reading {CALLS:,} accounts", reading, "CPU s"),
            Figure("the chain's file", chain.stat().st_size / 1e6, "MB"),
        ]


def _five_years(chain: Path, deployment: Path) -> Market:
    create_chain(chain)
    rpc = [f"local:{chain}"]
    sender = Sender(Node.connect(rpc), play_account("admin"))
    terms = {"rpc": rpc, "slot_seconds": 900, "export_price": "0.1", "import_price": "0.2"}
    market = deploy(MarketSettings.model_validate(terms), sender, deployment).connect()
    market.admit(sender, dict.fromkeys(MEMBERS, Limits(1_000, 1_000)))
    depositor, token = Contract.deploy(sender, depositor_build()), market.token
    for holder in (sender.address, depositor.address):
        token.send(sender, "mint", holder, 10**30)
    token.send(sender, "approve", market.address, 10**30)
    for _ in range(MONTHS):
        sender.node.request("evm_setNextBlockTimestamp", hex(sender.node.block().time + 30 * 86_400))
        depositor.send(
            sender, "depositAll", market.address, token.address, [(one, 10**18) for one in MEMBERS]
        )
        for number in range(SMALL_A_MONTH):
            market.send(sender, "deposit", MEMBERS[number % len(MEMBERS)], 10**18)
    return market
