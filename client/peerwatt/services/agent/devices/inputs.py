"""A home's topics: what each last said, and whether a silent one is resting or its device is dead.

A silent input keeps its value:

- with `availability`, while that topic says online, true, on or 1;
- with `on_change`, while its device sends any input (topics with the same first level are one device's);
- otherwise likewise, if it is a total, the battery's charge or a power within 25 W of zero, but then only the
  grid's inputs vouch for each other.

A retained value with no time counts only in this way. A payload such as `unavailable` ends a rest, and a rest
that a power or a later leap disproves loses its readings.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from peerwatt.services.agent.devices.samples import kind_of
from peerwatt.services.agent.devices.series import IDLE_W, Disproved, Doubt, Series, Term
from peerwatt.services.agent.devices.settings import GRID_INPUTS, InputName, Sensor


@dataclass(eq=False)
class Channel:
    """One number on one topic."""

    term: Term
    sensor: Sensor
    value: float | None = None
    """What it would say if it were asked. None if that is not known."""
    since: float | None = None
    """From when its device has been alive without a break, and the channel silent."""
    alive: float = -math.inf
    """Its device's last sign of life."""
    is_recalled: bool = False
    """Whether the value is from before a restart. A change may have been missed, unless that was short."""

    @property
    def unheard_value(self) -> float | None:
        return 0 if self.sensor.optional else None

    @property
    def is_idle(self) -> bool:
        """A total or a charge that does not move is idle, as is a power near zero."""
        return kind_of(self.term.name) != "power" or abs(self.value or 0) <= IDLE_W

    def vouches_for(self, other: "Channel") -> bool:
        """Topics with the same first level are one device's. A battery does not vouch for a meter."""
        is_same_device = self.sensor.topic.partition("/")[0] == other.sensor.topic.partition("/")[0]
        is_meter = other.term.name in GRID_INPUTS and not other.sensor.rests
        return is_same_device and (self.term.name in GRID_INPUTS or not is_meter)


class Inputs:
    """Passes samples on, and holds a silent channel's value for as long as its device lives."""

    def __init__(self, sources: Mapping[InputName, Sensor], series: Series) -> None:
        self._series = series
        self._channels = [one for name, source in sources.items() for one in _channels(name, source)]
        self.by_topic: dict[str, list[Channel]] = defaultdict(list)
        for channel in self._channels:
            self.by_topic[channel.sensor.topic].append(channel)
            channel.value = channel.unheard_value
            if known := series.known_until(channel.term):
                channel.alive, channel.value = known
                channel.since, channel.is_recalled = channel.alive, True
        self.availability_topics = {topic for one in self._channels if (topic := one.sensor.availability)}
        self._online: dict[str | None, bool] = {}

    def take(self, channel: Channel, time: float, value: float) -> None:
        """Raises `ValueError` with the cause if the sample cannot be right."""
        if self._online.get(channel.sensor.availability) is False:
            del self._online[channel.sensor.availability]
        for other in self._channels:
            if channel.vouches_for(other):
                self._vouch(other, time, is_waking=other is channel)
        try:
            self._series.add(channel.term.name, time, value, channel.term)
        except Doubt:
            self.recall(channel, value)  # It is offered again while it stands, since it may yet prove true.
            raise
        channel.value, channel.since, channel.is_recalled = value, time, False
        channel.alive = max(channel.alive, time)

    def recall(self, channel: Channel, value: float | None) -> None:
        """A value of unknown age, or None from a sensor that has failed. It counts from a sign of life."""
        if value != channel.value:
            channel.since = None
        channel.value, channel.is_recalled = value, False

    def set_online(self, topic: str, is_online: bool) -> None:
        self._online[topic] = is_online
        for channel in self._channels:
            if channel.sensor.availability == topic and not is_online:
                channel.since = None

    def forget_online(self) -> None:
        """For when the broker is lost, and a device's farewell could go unheard."""
        self._online.clear()

    def pass_time(self, now: float) -> None:
        for channel in self._channels:
            if self._online.get(channel.sensor.availability):
                self._vouch(channel, now)

    def _vouch(self, channel: Channel, time: float, is_waking: bool = False) -> None:
        series, term, before = self._series, channel.term, channel.alive
        if self._online.get(channel.sensor.availability) is False or time < before:
            return
        # An idle battery or charger may have only an hourly total to vouch for it.
        patience = series.longest_gap(is_power=term.name == "grid_power" or not channel.is_idle)
        if channel.since is None or time - before > patience:
            channel.since = time
            if channel.is_recalled:
                channel.value = channel.unheard_value
        channel.alive = time
        # A vehicle's charge changes on the road, where its charger cannot see it.
        if channel.value is None or term.name == "vehicle_charge":
            return
        # Unless a device is known to send only changes, it is given its full time to repeat itself.
        is_overdue = time - channel.since > series.longest_gap(is_power=kind_of(term.name) == "power")
        if channel.sensor.rests or (channel.is_idle and (is_overdue or channel.sensor.optional)):
            try:
                with suppress(Doubt):
                    series.hold(term, channel.since, time, channel.value, at_once=is_waking)
            except Disproved:
                channel.value = None


def _channels(name: InputName, source: Sensor) -> list[Channel]:
    if not source.plus:
        return [Channel(Term.whole(name), source)]
    # A total is followed as its meter counts it, upwards, and is subtracted only from a slot's sum.
    signs = {
        f"{name} {one.topic} {one.key}": -1 if one.scale < 0 and kind_of(name) == "total" else 1
        for one in source.terms
    }
    return [
        Channel(Term(name, key, signs), one.model_copy(update={"scale": one.scale * sign}))
        for one, (key, sign) in zip(source.terms, signs.items(), strict=True)
    ]
