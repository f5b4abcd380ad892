"""Old readings, written out slot by slot as the homes' own meters and the utility would write them."""

from collections import deque
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path

from peerwatt.demo.controller import Controller
from peerwatt.files.clock import Clock
from peerwatt.files.output import write_csv
from peerwatt.market.units import parse_decimal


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
