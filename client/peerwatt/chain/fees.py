"""What a transaction offers for its gas.

With a base fee, the first offer is the node's suggested tip, at least 0.1 gwei, and room for the base fee to
double. With none, it is the suggested tip or else the suggested gas price. If that is zero or more than the
key can afford, the offer is zero, and then goes on from 1,000 wei, ten times as high each time up to 0.1
gwei. So a key with no coin can send on a free-gas network, whatever others have tipped.
"""

from dataclasses import dataclass

from peerwatt.chain.node import Node, RpcError

MIN_TIP = 10**8
"""0.1 gwei, where the chain has a base fee: some clients pool nothing below it."""

_FIRST_PAID_TIP = 1000
"""In wei: Besu's default minimum gas price."""


@dataclass(frozen=True)
class Fees:
    """`fields` go into the transaction. `is_all` says that the key could not pay more."""

    fields: dict[str, int]
    is_all: bool = False

    @property
    def most_per_gas(self) -> int:
        return max(self.fields.values())


def offer(node: Node, base_fee: int | None, bumps: int, *, ceiling: int, affordable: int | None) -> Fees:
    """The going fees, a quarter higher for each bump, since a replacement must offer a tenth more.

    Where there is no base fee, gas may be free, and what a node suggests may only be what others chose to
    pay. There `affordable` is the most that the key can pay for a gas. If the suggestion is nothing, or more
    than that, the first offer is nothing, and each bump tries a price ten times as high.
    """

    def bumped(fee: int) -> int:
        return min(-(-fee * int(5**bumps) // int(4**bumps)), ceiling)

    tip = _suggested_tip(node, base_fee, bumps)
    if base_fee:
        tip = max(tip, MIN_TIP)
        return Fees({"maxPriorityFeePerGas": bumped(tip), "maxFeePerGas": bumped(2 * base_fee + tip)})
    most = ceiling if affordable is None else max(affordable, 0)
    if 0 < tip <= most:
        price = bumped(tip)
    else:
        price = min(_FIRST_PAID_TIP * 10 ** (bumps - 1), bumped(MIN_TIP)) if bumps else 0
    names = ("gasPrice",) if base_fee is None else ("maxPriorityFeePerGas", "maxFeePerGas")
    return Fees(dict.fromkeys(names, min(price, most)), is_all=price >= most)


def _suggested_tip(node: Node, base_fee: int | None, bumps: int) -> int:
    """Besu's suggested tip can lie below its minimum gas price, but its suggested gas price never does.

    That price is asked for only when the tip is in doubt, because some nodes add a margin to it.
    """

    def suggestion(method: str) -> int:
        try:
            return node.number(method)
        except RpcError:
            return 0

    if base_fee is None:
        return node.number("eth_gasPrice")
    tip = suggestion("eth_maxPriorityFeePerGas")
    if bumps or not (tip or base_fee):
        return max(tip, suggestion("eth_gasPrice") - base_fee)
    return tip
