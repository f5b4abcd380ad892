"""The quick form of scripts/soak.py."""

from tests.support.actors import OWN_ACTIONS, actions_of
from tests.support.soak import Tally, soak


def soaked(evm, settlement):
    tally = Tally()
    for seed in range(6):
        with evm.undone():
            soak(evm, seed, 250, tally, settlement)
    return tally


def test_the_retail_market_and_the_ledger_agree_over_random_actions(evm):
    tally, actions = soaked(evm, "retail"), actions_of("retail")
    assert set(tally.succeeded) >= actions - {"post_forgery"}
    assert set(tally.refused) == actions - {"wait"}
    assert min(tally.events[name] for name in ("Settled", "Expired", "Delivered")) >= 5


def test_the_pooled_market_and_the_ledger_agree_over_random_actions(evm):
    tally, actions = soaked(evm, "pool"), actions_of("pool")
    assert set(tally.succeeded) >= actions - {"post_forgery"}
    assert set(tally.refused) >= OWN_ACTIONS["pool"]
    assert min(tally.events[name] for name in ("Settled", "Expired", "PoolPage", "PoolCharged")) >= 5
    assert tally.cut_readings and tally.rules["TraderLeftOut"] and tally.rules["MemberRepeated"]


def test_the_monthly_market_and_its_ledger_agree_over_random_actions(evm):
    tally = soaked(evm, "monthly")
    assert set(tally.succeeded) >= actions_of("monthly") - {"post_forgery"}
    assert set(tally.refused) >= OWN_ACTIONS["monthly"]
    assert min(tally.events[name] for name in ("Settled", "CloseApplied", "DebtIncurred", "DebtRepaid")) >= 5
    assert tally.unfinished_pages and tally.rules["AdvanceNotAllowed"] and tally.rules["ReserveShort"]
