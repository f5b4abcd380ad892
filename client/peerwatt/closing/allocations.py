"""The grid operator's own allocation, turned into whole Wh that add up to zero in every slot.

An allocation is an array by household, line (import, then export) and slot, in thousandths of a Wh.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from peerwatt.market.pool import share

MILLI = 1000
NONE = -1
"""The files give no allocation. Beside a line that has one, it counts as zero."""


def unbalanced(allocated: NDArray[np.int64]) -> NDArray[np.bool_]:
    """The slots in which imports and exports differ by more than rounding each line to a Wh explains."""
    imports, exports = allocated.clip(min=0).sum(axis=0)
    lines = (allocated != NONE).sum(axis=(0, 1))
    gaps: NDArray[np.bool_] = np.abs(imports - exports) > MILLI * lines
    return gaps


def fit_allocation(allocated: NDArray[np.int64]) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Each slot that has an allocation, with every line's signed Wh.

    What rounding takes from a line in one slot it gets back in a later one, so that its month comes to the
    operator's total. Where the two sides are `unbalanced`, the larger is cut to the smaller.
    """
    lines = allocated.reshape(-1, allocated.shape[-1])
    signs, due = np.resize([1, -1], len(lines)), np.zeros(len(lines), np.int64)
    gaps = unbalanced(allocated)
    for slot in np.flatnonzero((lines != NONE).any(axis=0)).tolist():
        exact = lines[:, slot].clip(min=0) * signs
        if gaps[slot]:
            exact = np.array(share(exact.tolist()))
        due += exact
        wh = ((due + MILLI // 2) // MILLI).clip(exact // MILLI, -(-exact // MILLI))
        while step := -int(np.sign(excess := int(wh.sum()))):
            # A line that the operator gave nothing gets nothing, and none changes its direction.
            movable = np.flatnonzero((exact != 0) & ((wh + step) * signs >= 0))
            neediest = np.argsort(step * (wh * MILLI - due)[movable], kind="stable")
            wh[movable[neediest[: abs(excess)]]] += step
        due -= wh * MILLI
        yield slot, wh
