from dataclasses import astuple

import pytest

from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.builds import earlier_builds, market_build, monthly_build, pooled_build, token_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.market import Market
from peerwatt.chain.structs import RETAILER_MARKS, CloseTerms, Role
from peerwatt.chain.timing import Timing
from peerwatt.errors import Refused
from peerwatt.market.orders import Band
from peerwatt.market.units import MAX_MONEY
from tests.support.cast import (
    ADMIN,
    ANN,
    BAND,
    BOND,
    CLEARER,
    DAY,
    GRID,
    METER,
    RESERVE,
    RETAILER,
    SPONSOR,
)
from tests.support.evm import START, Puppet

TIMING = Timing(3600, 1, 1200, 1200, 7200)
MONTHLY = {"metered": True, "retailer": RETAILER_MARKS["monthly"]}
CLOSES = CloseTerms(RESERVE, START // 3600 + 1, 92 * DAY, BAND.import_price)
"""Each figure is at its limit."""


def construct(
    evm,
    *,
    pooled=False,
    closes=None,
    decimals=18,
    admin=ADMIN,
    band=BAND,
    clearer=CLEARER,
    meter=METER,
    **changes,
):
    """Deploys from raw values, which Python's own types would not let through."""
    sender = Puppet(evm.node, ADMIN)
    token = Contract.deploy(sender, token_build(), ADMIN, decimals).address
    terms = {"token": token, "grid": GRID, "retailer": RETAILER, "sponsor": SPONSOR, "bond": BOND, "fee": 0}
    terms |= {"rule": 1, "whole": False, "metered": False, "timing": astuple(TIMING), "name": "midpoint"}
    values = tuple((terms | changes).values())
    build, limits = (evm.pooled_build, [BAND.import_price]) if pooled else (evm.build, [])
    build, limits = (evm.monthly_build, [closes]) if closes else (build, limits)
    return Market(
        evm.node, Contract.deploy(sender, build, admin, values, band, clearer, meter, *limits).address
    )


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("ZeroAddress", {"grid": ZERO_ADDRESS}),
        ("ZeroAddress", {"retailer": ZERO_ADDRESS}),
        ("ZeroAddress", {"sponsor": ZERO_ADDRESS}),
        ("OwnableInvalidOwner", {"admin": ZERO_ADDRESS}),
        ("BondTooHigh", {"bond": MAX_MONEY + 1}),
        ("FeeTooHigh", {"fee": 10_001}),
        ("TooManyDecimals", {"decimals": 19}),
        ("NotPoolTerms", {"pooled": True, "metered": True}),
        ("NotPoolTerms", {"pooled": True, "retailer": ZERO_ADDRESS}),
        (
            "BandBeyondLimit",
            {"pooled": True, "metered": True, "retailer": ZERO_ADDRESS, "band": Band(0, 200_001)},
        ),
        ("NotMonthlyTerms", MONTHLY | {"closes": CLOSES, "metered": False}),
        ("NotMonthlyTerms", MONTHLY | {"closes": CLOSES, "retailer": ZERO_ADDRESS}),
        ("ZeroAddress", MONTHLY | {"closes": CLOSES._replace(reserve=ZERO_ADDRESS)}),
        ("ServiceAccount", MONTHLY | {"closes": CLOSES._replace(reserve=GRID)}),
        ("ServiceAccount", MONTHLY | {"closes": CLOSES._replace(reserve=SPONSOR)}),
        ("InvalidTiming", MONTHLY | {"closes": CLOSES._replace(notice_seconds=92 * DAY + 1)}),
        ("InvalidTiming", MONTHLY | {"closes": CLOSES._replace(first_slot=CLOSES.first_slot + 1)}),
        ("BandBeyondLimit", MONTHLY | {"closes": CLOSES, "band": Band(-200_001, 0)}),
        ("InvertedBand", {"band": Band(1, 0)}),
        ("InvalidTiming", {"timing": (3600, 0, 1, 1, 1)}),
        ("InvalidTiming", {"timing": (3600, 17, 1, 1, 1)}),
        ("InvalidTiming", {"timing": (3600, 1, 0, 1, 1)}),
        ("InvalidTiming", {"timing": (3600, 1, 1, 0, 1)}),
        ("InvalidTiming", {"timing": (3600, 1, 1, 1, 0)}),
        ("InvalidTiming", {"timing": (3600, 2, 900, 900, 1)}),
        ("InvalidTiming", {"timing": (3600, 1, 2**32 - 1, 2**32 - 1, 1)}),
        ("InvalidTiming", {"timing": (DAY + 1, 1, 1, 1, 1)}),
        ("InvalidTiming", {"timing": (3600, 1, 1, 1, 92 * DAY + 1)}),
        ("InvalidTiming", {"timing": (0, 1, 1, 1, 1)}),
    ],
)
def test_impossible_terms_are_refused(evm, rule, change):
    with pytest.raises(Refused) as refusal:
        construct(evm, **change)
    assert refusal.value.rule == rule


def test_the_terms_at_their_limits_are_kept(evm):
    market = construct(evm, bond=MAX_MONEY, fee=10_000, timing=(48, 16, 1, 1, 1), band=Band(7, 7), decimals=0)
    assert (market.terms.bond, market.terms.fee_bps) == (MAX_MONEY, 10_000)
    assert market.timing == Timing(48, 16, 1, 1, 1)
    assert market.band(0) == market.band(2**40 - 1) == Band(7, 7)
    assert market.contract.view("deployBlock") == evm.node.block().number


def test_the_terms_of_closes_at_their_limits_are_kept(evm):
    market = construct(evm, closes=CLOSES, **MONTHLY)
    assert (market.close_terms, market.contract.view("priceLimit")) == (CLOSES, CLOSES.price_limit)
    assert market.latest_close().closed_until == CLOSES.first_slot


def test_the_first_clearer_and_meter_are_optional(evm):
    market = construct(evm, clearer=ZERO_ADDRESS, meter=ZERO_ADDRESS)
    # A bad signature recovers to the zero address, so that must never hold a role.
    assert not any(market.has_role(role, ZERO_ADDRESS, 5) for role in Role)


def test_the_admin_need_not_be_the_deployer(evm):
    assert construct(evm, admin=ANN).contract.view("owner") == ANN.lower()


def test_the_shipped_markets_fit_the_size_limit():
    assert (
        max(len(market_build().runtime), len(pooled_build().runtime), len(monthly_build().runtime)) <= 24_576
    )


def test_the_retail_market_has_the_abi_of_its_first_release():
    assert market_build().abi == earlier_builds()[0].abi


def test_a_pooled_market_takes_no_deposit_for_its_absent_retailer(pooled):
    with pooled.refuses("NotMember"):
        pooled.fund(ZERO_ADDRESS, 1)


def test_only_its_owner_mints_the_test_token(rig):
    with rig.refuses("OwnableUnauthorizedAccount", ANN):
        rig.token.send(rig.by(ANN), "mint", ANN, 1)
