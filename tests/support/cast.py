"""The people and the numbers in the contracts' tests. Prices are written in cents per kWh."""

from peerwatt.chain.sandbox import play_account
from peerwatt.market.orders import Band, Side, Step
from peerwatt.market.units import RATE_PER_PRICE

KEYS = {}
"""By address."""


def person(label):
    account = play_account(label)
    KEYS[account.address] = account
    return account.address


MEMBERS = ANN, BOB, CAT, DAN, EVE, FAY = tuple(map(person, ["ann", "bob", "cat", "dan", "eve", "fay"]))
SERVICES = GRID, RETAILER, SPONSOR = tuple(map(person, ["grid", "retailer", "sponsor"]))
RESERVE = person("reserve")
ADMIN, CLEARER, METER, RELAY, STRANGER = map(person, ["admin", "clearer", "meter", "relay", "stranger"])

COIN = 10**18
BOND = COIN // 100
FUNDS = 10 * COIN
CENT = 10_000
DAY = 86_400
PROVED = ["midpoint", "mcafee", "trade-reduction", "vcg", "average", "uniform", "pay-as-bid"]


def crowd(count):
    return [person(f"member {number}") for number in range(count)]


def band(export_cents, import_cents):
    return Band(export_cents * CENT, import_cents * CENT)


BAND = band(10, 20)


def buy(wh, cents, whole=False):
    return Step(Side.BUY, wh, round(cents * CENT), whole)


def sell(wh, cents, whole=False):
    return Step(Side.SELL, wh, round(cents * CENT), whole)


def rate(cents):
    return round(cents * CENT) * RATE_PER_PRICE


def cost(wh, cents):
    return wh * rate(cents)
