"""Stand-ins for the homes: old readings, written out slot by slot as meters would, and batteries."""

import json
from collections import deque
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path

from peerwatt.agents.battery import Battery, Setpoint
from peerwatt.agents.settings import BatterySettings
from peerwatt.files.clock import Clock
from peerwatt.files.output import write_csv
from peerwatt.market.units import parse_decimal


class Controller:
    """A home battery that follows an agent's `--schedule`. In a slot with none it serves its own home."""

    def __init__(self, settings: BatterySettings, slot_seconds: int, schedule: Path) -> None:
        self.schedule, self._battery = schedule, Battery(settings, slot_seconds)
        self._setpoints: dict[int, Setpoint] = {}

    def listen(self) -> None:
        """Notes the schedule, which the agent replaces as each slot begins."""
        if self.schedule.exists():
            told = json.loads(self.schedule.read_text(encoding="utf-8"))
            fields = told.get("setpoints", {}).get("battery", {"meter_wh": told["traded_wh"]})
            self._setpoints[told["slot"]] = Setpoint(**fields)

    def knows(self, slot: int) -> bool:
        return slot in self._setpoints

    def run(self, slot: int, load_wh: int) -> int:
        """Runs the battery beside this load, and returns what the grid meter shows."""
        flow_wh = self._battery.flow_for(self._setpoints.pop(slot, Setpoint(0)), load_wh)
        self._battery.take(flow_wh)
        return load_wh + flow_wh


class Tape:
    """Plays `text`, which is in the plain form with consumption and generation, and in order of time.

    Each member gets a growing file of its load in `folder`/meters. The utility drops its files into
    `folder`/readings. They hold what crossed the grid meters, so they include the flow of the `batteries`.
    """

    def __init__(
        self,
        text: str,
        members: Collection[str],
        folder: Path,
        clock: Clock,
        batteries: Mapping[str, Controller],
    ) -> None:
        header, *lines = text.splitlines(keepends=True)
        self.paths = {member: folder / "meters" / f"{member}.csv" for member in members}
        self.readings = folder / "readings"
        self._clock, self._batteries = clock, batteries
        self._rows = deque(
            (clock.slot_at(int(datetime.fromisoformat(cells[0]).timestamp())), cells, line)
            for line in lines
            if (cells := line.split(","))[1] in members
        )
        self.readings.mkdir(parents=True, exist_ok=True)
        for path in self.paths.values():
            path.parent.mkdir(exist_ok=True)
            path.write_text(header, encoding="utf-8")

    def play_until(self, slot: int) -> None:
        """Writes the readings of every slot before this one of the chain's."""
        added: dict[str, list[str]] = {}
        metered = []
        while self._rows and self._rows[0][0] < slot:
            ended, (stamp, member, consumption, generation), line = self._rows.popleft()
            added.setdefault(member, []).append(line)
            wh = parse_decimal(consumption, 3) - parse_decimal(generation, 3)
            if member in self._batteries and ended >= self._clock.first_slot:
                wh = self._batteries[member].run(ended, wh)
            metered.append((stamp, member, max(wh, 0), max(-wh, 0)))
        for member, lines in added.items():
            with self.paths[member].open("a", encoding="utf-8") as file:
                file.writelines(lines)
        if metered:
            write_csv(
                self.readings / f"{slot - 1}.csv", ("timestamp", "member", "import_wh", "export_wh"), metered
            )
        for controller in self._batteries.values():
            controller.listen()
