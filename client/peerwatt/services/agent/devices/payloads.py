"""What the agent publishes: the price, its trade, the setpoint, and Home Assistant's description of them."""

from collections.abc import Collection
from importlib.metadata import version
from typing import Any

from peerwatt.files.clock import spell_time
from peerwatt.market.units import format_price
from peerwatt.services.agent.devices.settings import MqttSettings, topic_level
from peerwatt.services.agent.dispatch import Dispatch
from peerwatt.services.agent.planner import Instruction

Payload = dict[str, Any]

_MARKET, _SELF_CONSUMPTION = "market", "self_consumption"
_IDLE = {"mode": _SELF_CONSUMPTION, "grid_w": 0, "min_w": None, "max_w": None, "battery_w": None}
_STEERING = ("grid_w", "min_w", "max_w")


def price_payload(dispatch: Dispatch) -> Payload:
    prices = {"price": dispatch.price, **dispatch.band._asdict()}
    numbers = {key: None if price is None else float(format_price(price)) for key, price in prices.items()}
    return _span(dispatch) | numbers


def trade_payload(dispatch: Dispatch) -> Payload:
    return _span(dispatch) | {"traded_wh": dispatch.traded_wh}


def lapsed_payload(online: bool) -> Payload:
    """The setpoint that asks nothing of any battery. It never expires."""
    return {"online": online, "valid_until": None, **_IDLE, "vehicle": _IDLE}


def setpoint_payload(dispatch: Dispatch, slot_seconds: int, valid_until: float) -> Payload:
    """The home battery's setpoint, with the vehicle's inside it. `slot_seconds` turns Wh into mean W."""

    def watts(wh: int | None) -> int | None:
        return None if wh is None else round(wh * 3600 / slot_seconds)

    def fields(instruction: Instruction | None) -> Payload:
        if instruction is None:
            return _IDLE
        values = map(watts, (*instruction.setpoint, instruction.expected_wh))
        powers = dict(zip(("grid_w", "min_w", "max_w", "battery_w"), values, strict=True))
        return {"mode": _SELF_CONSUMPTION if instruction.is_self_consumption else _MARKET, **powers}

    battery, vehicle = (fields(dispatch.instructions.get(name)) for name in ("battery", "vehicle"))
    return {"online": True, "valid_until": spell_time(int(valid_until), 0), **battery, "vehicle": vehicle}


def steadied(setpoint: Payload, shown: Payload, deadband_w: int) -> Payload:
    """The setpoint, but with what is shown already wherever the change is too small to matter."""

    def steady(new: Payload, old: Payload) -> Payload:
        def is_near(key: str) -> bool:
            return None not in (new[key], old[key]) and abs(new[key] - old[key]) < deadband_w

        # A vehicle that must charge in order to leave on time gets no less than it needs.
        if not all(map(is_near, _STEERING)) or new["min_w"] > max(old["min_w"], 0):
            return new
        kept = ("mode", *_STEERING, *filter(is_near, ["battery_w"]))
        return new | {key: old[key] for key in kept}

    return steady(setpoint, shown) | {"vehicle": steady(setpoint["vehicle"], shown["vehicle"])}


def discovery_payloads(
    settings: MqttSettings, name: str, currency: str | None, batteries: Collection[str]
) -> dict[str, Payload]:
    """A Home Assistant sensor for each value, by the topic on which Home Assistant looks for it."""
    base, node = settings.base_topic(name), f"peerwatt_{topic_level(name)}"
    per_kwh = {"state_class": "measurement", "unit_of_measurement": f"{currency or '¤'}/kWh"}
    power = {"state_class": "measurement", "unit_of_measurement": "W", "device_class": "power"}
    # Home Assistant then drops a setpoint by itself, even if the broker is gone too.
    lapsing = {"expire_after": settings.lapse_seconds}
    sensors: list[tuple[str, str, str, Payload]] = [
        ("Price", "price", "price", per_kwh),
        ("Import price", "price", "import_price", per_kwh),
        ("Export price", "price", "export_price", per_kwh),
        ("Net purchase", "trade", "traded_wh", {"unit_of_measurement": "Wh"}),
    ]
    for battery in batteries:
        title, prefix = battery.capitalize(), "vehicle." if battery == "vehicle" else ""
        sensors += [
            (f"{title} mode", "setpoint", f"{prefix}mode", lapsing),
            (f"{title} grid setpoint", "setpoint", f"{prefix}grid_w", power | lapsing),
            (f"{title} least power", "setpoint", f"{prefix}min_w", power | lapsing),
            (f"{title} most power", "setpoint", f"{prefix}max_w", power | lapsing),
            (f"{title} planned power", "setpoint", f"{prefix}battery_w", power | lapsing),
        ]
    # Only a setpoint from a current plan has a `valid_until`, so the prices and the trade lapse with it.
    online = "{{ 'online' if value_json.valid_until else 'offline' }}"
    shared = {
        "device": {"identifiers": [node], "name": f"Peerwatt {name}", "manufacturer": "Peerwatt"},
        "origin": {"name": "Peerwatt", "sw_version": version("peerwatt")},
    }
    payloads = {}
    for title, topic, key, more in sensors:
        entity = key.replace(".", "_")
        # A setpoint stays available when the agent dies, so that automations see it turn to self-consumption.
        availability = {"availability_topic": f"{base}/setpoint", "availability_template": online}
        payloads[f"{settings.discovery_prefix}/sensor/{node}/{entity}/config"] = {
            "name": title,
            "unique_id": f"{node}_{entity}",
            "state_topic": f"{base}/{topic}",
            "value_template": f"{{{{ value_json.{key} }}}}",
            **({} if topic == "setpoint" else availability),
            **more,
            **shared,
        }
    return payloads


def _span(dispatch: Dispatch) -> Payload:
    return {"start": spell_time(dispatch.start, 0), "end": spell_time(dispatch.end, 0)}
