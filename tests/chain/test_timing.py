import pytest

from peerwatt.chain.timing import Timing
from peerwatt.errors import InputError

TIMING = Timing(slot_seconds=100, rounds=3, commit_seconds=10, reveal_seconds=5, reading_seconds=50)


def test_a_slots_rounds_share_the_slot_before_it():
    assert TIMING.windows(TIMING.auction(8, 0)) == (700, 710, 715, 733)
    assert TIMING.windows(TIMING.auction(8, 2)) == (766, 776, 781, 799)
    assert TIMING.reading_window(8) == (900, 950)


@pytest.mark.parametrize(
    ("time", "slot", "round"), [(700, 8, 0), (732, 8, 0), (733, 8, 1), (799, 8, 2), (800, 9, 0)]
)
def test_the_auction_at_a_time_is_the_last_to_have_opened(time, slot, round):
    assert TIMING.auction_at(time) == TIMING.auction(slot, round)
    assert TIMING.first_unopened_slot(time) == slot + 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((60, 0, 1, 1, 1), "1 to 16 rounds"),
        ((60, 1, 0, 1, 1), "at least a second"),
        ((60, 2, 20, 10, 1), "no time"),
    ],
)
def test_windows_that_cannot_work_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        Timing(*values)
