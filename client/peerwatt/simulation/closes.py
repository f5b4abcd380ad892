"""The closes of a run in a monthly market. Its readings are net, so its amounts are exactly the pool's."""

from collections.abc import Mapping, Sequence

from peerwatt.chain.closes import apply_close
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.sandbox import Sandbox
from peerwatt.closing.accounts import draw_up
from peerwatt.closing.sheets import READ, UNREAD, Household, Inputs, share_out
from peerwatt.market.orders import Band
from peerwatt.market.pool import Line
from peerwatt.market.units import MONEY_DECIMALS


def close_run(
    sandbox: Sandbox,
    market: Market,
    names: Mapping[str, str],
    slots: Mapping[int, tuple[Band, Sequence[Line]]],
) -> Mined:
    """Proposes and applies the close that ends with these slots. `names` has every address, by seat."""
    state = market.latest_close()
    span = range(state.closed_until, max(slots) + 1)
    bands = [slots[slot][0] if slot in slots else market.band(slot) for slot in span]
    inputs = Inputs.blank([Household(name, (address,)) for address, name in names.items()], bands)
    rows = {address: row for row, address in enumerate(names)}
    for slot, (_, lines) in slots.items():
        at = slot - span.start
        for member, reading_wh, counted_wh, traded_wh in lines:
            inputs.metered_wh[rows[member], int(counted_wh < 0), at] = counted_wh
            inputs.traded_wh[rows[member], at] = traded_wh
            inputs.states[rows[member], at] = UNREAD if reading_wh is None else READ
    sheet = share_out(f"run-{state.nonce + 1}", span.start, market.terms.fee_bps, inputs)
    close = draw_up(market, state.nonce + 1, MONEY_DECIMALS, sandbox.meter.key, sheet)
    sandbox.wait_until(market.timing.reading_window(span[-1])[0])
    proposal = close.proposal(market.terms.grid, market.terms.reserve, names)
    return market.propose(sandbox.sender, sandbox.meter, proposal) + apply_close(market, sandbox.sender)
