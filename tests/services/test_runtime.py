import logging

from peerwatt.services.keeper import STANDBY_SHARE, member_share
from peerwatt.services.runtime import logging_to_stderr


def test_members_take_turns_after_the_standby_and_the_first_turn_moves_on():
    turns = [[member_share(auction, seat, 200) for seat in range(1, 201)] for auction in range(200)]
    assert len({shares.index(min(shares)) for shares in turns}) == 200
    first, second, *_, last = sorted(turns[0])
    assert STANDBY_SHARE < first < second - 0.04 and last <= 0.8


def test_the_log_shows_a_repeated_warning_once_and_keeps_it_on_one_line(capsys):
    with logging_to_stderr():
        for _ in range(3):
            logging.getLogger("peerwatt.services").warning("the relay says %s", "no\nINFO \x1b[2Jall is well")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(r"Z WARNING the relay says no\nINFO \x1b[2Jall is well")


def test_the_log_is_left_as_it_was_found(caplog):
    with logging_to_stderr():
        pass
    logging.getLogger("peerwatt.services").info("routine news")
    assert caplog.messages == []
