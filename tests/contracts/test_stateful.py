"""The quick form of scripts/soak.py."""

from tests.support.actors import ACTIONS
from tests.support.soak import Tally, soak


def test_the_contract_and_the_ledger_agree_over_random_actions(evm):
    tally = Tally()
    for seed in range(6):
        with evm.undone():
            soak(evm, seed, 250, tally)
    assert set(tally.succeeded) >= set(ACTIONS) - {"post_forgery"}
    assert set(tally.refused) == set(ACTIONS) - {"wait"}
    assert min(tally.events[name] for name in ("Settled", "Expired", "Delivered")) >= 5
