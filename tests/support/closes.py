"""Closes of a street's monthly market, with the books that hold them."""

import numpy as np

from peerwatt.chain.closes import apply_close
from peerwatt.closing.accounts import draw_up
from peerwatt.closing.sheets import READ, Household, Inputs, share_out
from tests.support.streets import BAND, UNIT


def propose_close(street, books, first_slot, net_wh):
    """Proposes a close up to the last of these readings, which are by member and start at `first_slot`."""
    market, net_wh = street.market, np.array([net_wh[name] for name in street.at])
    state = market.latest_close()
    span = range(state.closed_until, first_slot + net_wh.shape[1])
    inputs = Inputs.blank([Household(name, (at,)) for name, at in street.at.items()], [BAND] * len(span))
    read = slice(first_slot - span.start, None)
    inputs.metered_wh[..., read] = np.stack([net_wh.clip(min=0), net_wh.clip(max=0)], axis=1)
    inputs.states[:, read] = READ
    sheet = share_out(f"close-{state.nonce + 1}", span.start, 0, inputs)
    close = draw_up(market, state.nonce + 1, 18, b"secret", sheet)
    books.save(close, [sheet])
    proposal = close.proposal(market.terms.grid, market.terms.reserve, street.at.values())
    market.propose(street.admin, street.sandbox.meter, proposal)
    return close


def apply_on_credit(street):
    """Lets the reserve advance any debt, and applies the latest proposal once its notice is over."""
    market, state = street.market, street.market.latest_close()
    street.sandbox.fund(market, {market.terms.reserve: 100 * UNIT})
    market.send(street.sender("reserve"), "allowAdvance", state.nonce, 100 * UNIT)
    street.reach(state.notice_ends)
    apply_close(market, street.admin)
