"""The strategy of a member who trades its battery as well as its load, over several rounds.

With load L, surplus C and charge B of capacity Bmax in kWh, at a price P in currency per kWh:

    demand = [L left - z1 (B / L) P] + [(Bmax - B) left - z2 (B / Bmax) P], each bracket at least 0
    supply = C left + (1 - Pmin / P) (B left), when P is above the export price Pmin

"Left" is what this slot's fills have not covered; they count against L or C first. Whatever relies on the
battery is also held to what the battery can take or give in one slot.
"""

from peerwatt.agents.situation import Situation
from peerwatt.agents.strategies.simple import drawn_price
from peerwatt.market.orders import Side, Step
from peerwatt.market.units import PRICE_DECIMALS


def storage(now: Situation) -> tuple[Step, ...]:
    """Buys when a deficit is forecast and sells when a surplus is, moving its price after each round."""
    settings = now.settings
    net_wh = round(now.outlook.net_wh) + now.storage.forced_wh
    if net_wh >= 0 and settings.buy != "none":
        load_wh = round(net_wh * settings.buy_share)
        side, price = Side.BUY, _bid(now, load_wh)
        wh = _for_load(now, load_wh, price) + _for_battery(now, load_wh, price)
    elif net_wh < 0 and settings.sell != "none":
        surplus_wh = round(-net_wh * settings.sell_share)
        side, price = Side.SELL, _ask(now, surplus_wh)
        wh = _supply(now, surplus_wh, price)
    else:
        return ()
    return (Step(side, wh, price),) if wh else ()


def _bid(now: Situation, load_wh: int) -> int:
    """Rises until the load is covered. From then on it falls after a fill and rises after a miss."""
    if not now.turns:
        return drawn_price(now, Side.BUY)
    last = now.turns[-1]
    price = last.steps[0].price
    if _for_load(now, load_wh, price):
        price = max(price + _step(now), price if now.average_price is None else now.average_price)
    else:
        price += -_step(now) if last.bought_wh else _step(now)
    return min(max(price, now.band.export_price), now.bid_limit)


def _ask(now: Situation, surplus_wh: int) -> int:
    """Falls until the surplus is sold. From then on it rises after a fill and falls after a miss."""
    if not now.turns:
        return drawn_price(now, Side.SELL)
    last = now.turns[-1]
    price = last.steps[0].price
    if now.sold_wh < surplus_wh:
        price = min(price - _step(now), price if now.average_price is None else now.average_price)
    else:
        price += _step(now) if last.sold_wh else -_step(now)
    return max(min(price, now.band.import_price), now.ask_limit)


def _step(now: Situation) -> int:
    return round(now.settings.price_step * (now.band.import_price - now.band.export_price))


def _for_load(now: Situation, load_wh: int, price: int) -> int:
    if not load_wh:
        return 0
    from_battery_wh = min(
        _held_back_wh(now.settings.z1, now.storage.charge_wh / load_wh, price), now.storage.spare_wh
    )
    return max(load_wh - now.bought_wh - from_battery_wh, 0)


def _for_battery(now: Situation, load_wh: int, price: int) -> int:
    charge_wh, capacity_wh, forced_wh, room_wh, _ = now.storage
    if not capacity_wh:
        return 0
    wanted_wh = (
        capacity_wh - charge_wh - forced_wh - _held_back_wh(now.settings.z2, charge_wh / capacity_wh, price)
    )
    return max(min(wanted_wh, room_wh) - max(now.bought_wh - load_wh, 0), 0)


def _held_back_wh(z: float, ratio: float, price: int) -> int:
    return round(1000 * z * ratio * max(price, 0) / 10.0**PRICE_DECIMALS)


def _supply(now: Situation, surplus_wh: int, price: int) -> int:
    floor = now.band.export_price
    if price <= floor:
        return 0
    sold_charge_wh = max(now.sold_wh - surplus_wh, 0)
    # A price of zero or less is never worth emptying a battery for.
    offered_wh = (
        (now.storage.charge_wh - sold_charge_wh) * (price - max(floor, 0)) // price if price > 0 else 0
    )
    return max(surplus_wh - now.sold_wh, 0) + max(min(offered_wh, now.storage.spare_wh - sold_charge_wh), 0)
