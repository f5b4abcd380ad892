"""Adds a strategy, and runs it beside a built-in one: python examples/own_strategy.py METERS..."""

import sys

import peerwatt


def cautious(now: peerwatt.Situation) -> list[peerwatt.Step]:
    """Orders only half of the forecast, which the meter is more likely to bear out."""
    if now.buy_wh >= 2:
        return [peerwatt.Step(peerwatt.Side.BUY, now.buy_wh // 2, now.bid_limit)]
    if now.sell_wh >= 2:
        return [peerwatt.Step(peerwatt.Side.SELL, now.sell_wh // 2, now.ask_limit)]
    return []


peerwatt.register_strategy("cautious", cautious)

meters = peerwatt.read_meters(sys.argv[1:])
for strategy in ("limit", "cautious"):
    outcome = peerwatt.simulate(meters, peerwatt.Settings(days=2, forecast="weighted", strategy=strategy))
    print(f"{strategy}: trades {outcome.traded_wh} Wh, and saves {peerwatt.format_money(outcome.saving)}")
