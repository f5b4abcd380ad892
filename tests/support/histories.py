"""Made-up market histories, for testing what shows them."""

import math
import random

from peerwatt.market.history import Auction, History, Statement
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Band, Order, Side, Step
from tests.support.ranked_books import ranked

MIDSUMMER = 1_718_928_000  # 2024-06-21 00:00 UTC


def solar_history(members, hours, mechanism="midpoint", community="", start=MIDSUMMER):
    """Every other member has solar panels, and the import price peaks in the afternoon."""
    chance = random.Random(1)
    statements = {member: Statement(member) for member in members}
    auctions = []
    for hour in range(hours):
        band = Band(100_000, 240_000 if 15 <= hour % 24 < 20 else 200_000)
        sun = max(math.sin((hour % 24 - 6) / 12 * math.pi), 0)
        orders = []
        for place, member in enumerate(members):
            net_wh = chance.randint(100, 900) - int(sun * chance.randint(500, 3000)) * (place % 2)
            side = Side.BUY if net_wh > 0 else Side.SELL
            price = chance.randrange(130_000, 200_000, 1000) - 30_000 * (side is Side.SELL)
            orders.append(Order(member, (Step(side, abs(net_wh) or 1, price),)))
        book = ranked(orders, band)
        auctions.append(Auction(hour, start + 3600 * hour, 0, book, clear(book, mechanism)))
        for trade in auctions[-1].trades:
            statements[trade.buyer].bought_wh += trade.wh
            statements[trade.buyer].paid += trade.wh * trade.buyer_rate
            statements[trade.seller].sold_wh += trade.wh
            statements[trade.seller].received += trade.wh * trade.seller_rate
    return History(mechanism, 0, 3600, auctions, list(statements.values()), community)
