from types import SimpleNamespace

import numpy as np
import pytest

from peerwatt.chain.sandbox import play_account
from peerwatt.chain.seals import Domain
from peerwatt.closing.accounts import digest_of, draw_up, root_of
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import Household, Inputs, share_out
from peerwatt.errors import InputError
from peerwatt.market.orders import Band

ADDRESSES = [play_account(str(number)).address for number in range(9)]
MARKET = SimpleNamespace(domain=Domain(1, ADDRESSES[0]), address=ADDRESSES[0])


def drawn_up(size, secret=b"secret", nonce=1):
    households = [Household(f"Zoë {row}", (key,)) for row, key in enumerate(ADDRESSES[:size])]
    inputs = Inputs.blank(households, [Band(100_000, 200_000)] * 24)
    inputs.metered_wh[:] = np.random.default_rng(0).integers(0, 900, (size, 2, 24)) * [[1], [-1]]
    sheet = share_out("2026-06", 100, 200, inputs)
    return draw_up(MARKET, nonce, 2, secret, sheet), sheet


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8, 9])
def test_each_account_leads_to_the_digest_and_a_changed_one_does_not(size):
    close, _ = drawn_up(size)
    for index, account in enumerate(close.accounts):
        assert digest_of(close.heading, root_of(account.leaf, close.proof(index))) == close.digest
        renamed = account.model_copy(update={"name": "Eve"})
        assert digest_of(close.heading, root_of(renamed.leaf, close.proof(index))) != close.digest


def test_every_account_of_every_close_has_a_salt_of_its_own():
    closes = drawn_up(3)[0], drawn_up(3, nonce=2)[0], drawn_up(3, b"other")[0]
    assert len({account.salt for close in closes for account in close.accounts}) == 9
    assert drawn_up(3)[0].digest == closes[0].digest


def test_the_grid_gets_the_fees_and_the_reserve_the_remainder():
    close, _ = drawn_up(9)
    grid, reserve, *members = close.proposal("grid", "reserve", ADDRESSES).entries
    assert [entry.amount for entry in members] == [account.amount for account in close.accounts]
    assert -grid.amount == sum(account.own.now.fee for account in close.accounts) > 0
    assert grid.amount + reserve.amount + sum(entry.amount for entry in members) == 0
    assert abs(reserve.amount) <= 9 * 10**16


def test_books_are_private_come_back_whole_and_show_damage(tmp_path):
    (close, sheet), books = drawn_up(3), Books(tmp_path)
    books.save(close, [sheet])
    assert books.find(close.digest).accounts == close.accounts
    assert draw_up(MARKET, 1, 2, b"secret", books.sheet(close, close.span)).digest == close.digest
    lines, accounts = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert lines.stat().st_mode & 0o777 == accounts.stat().st_mode & 0o777 == 0o600

    accounts.write_text(accounts.read_text().replace('"nonce": 1', '"nonce": 2'))
    with pytest.raises(InputError, match="not what the chain commits to"):
        books.find(close.digest)
    lines.write_bytes(lines.read_bytes()[:-30])
    with pytest.raises(InputError, match="is damaged"):
        books.sheet(close, close.span)
