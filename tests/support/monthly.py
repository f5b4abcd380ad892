"""A monthly community with invented readings, as its treasurer sees it."""

import json
import shutil
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peerwatt.chain.deployment import read_deployment
from peerwatt.community.folder import read_folder
from peerwatt.files.clock import Month
from tests.support.eda import Point, point_id
from tests.support.pilots import INIT, Organiser, keep_private

VIENNA = ZoneInfo("Europe/Vienna")
HOUR = 3600
METERS = {"Ann": "100001", "Ben": "100002", "Cleo": "100003"}


def hours(month):
    """The Unix times at which the month's hours begin."""
    month = Month.parse(month, VIENNA)
    return np.arange(month.start, month.end, HOUR)


def readings(month, names=METERS):
    """Each home's imports and exports in Wh, by the hour. Ann has solar panels."""
    starts, found = hours(month), {}
    sun = np.sin((starts % 86_400 / HOUR - 5) / 12 * np.pi).clip(min=0)
    for name in names:
        chance = np.random.default_rng([int(starts[0]), *name.encode()])
        imports = chance.integers(100, 900, len(starts))
        exports = (sun * chance.integers(0, 3000, len(starts))).astype(int) * (name == "Ann")
        found[name] = np.array([imports, exports])
    return found


class Treasurer(Organiser):
    """Has made a monthly community of hourly slots in `folder`, on a local chain or else on `url`."""

    def __init__(self, folder, peerwatt, flags="--from 2026-01-01", url=None, register=None):
        flags = f"--settlement monthly --slot 1h {flags}"
        if url:
            super().__init__(url, folder, peerwatt, flags)
        else:
            self.folder, self.peerwatt = folder, peerwatt
            folder.mkdir()
            self.keys = self.json(f"init {INIT} {flags} --local")["keys"]
        rows = "".join(f"{name},,{meter}\n" for name, meter in METERS.items())
        (folder / "members.csv").write_text(register or f"name,address,meter\n{rows}")
        self.json("member sync --make-keys --light")

    @classmethod
    def of(cls, folder, peerwatt):
        """The treasurer of a folder that is already made, such as a copy of another's."""
        treasurer = cls.__new__(cls)
        treasurer.folder, treasurer.peerwatt = folder, peerwatt
        return treasurer

    @property
    def market(self):
        return read_deployment(self.folder / "deployment.json").connect()

    def address(self, name):
        return read_folder(self.folder).address_of(name)

    def account(self, name):
        return self.market.account(self.address(name))

    def drop(self, month, wh=None, name=None, meters=METERS):
        """Saves a month's readings in the folder. NaN leaves an hour out."""
        lines = ["timestamp,member,import_wh,export_wh"]
        for member, own in (wh or readings(month)).items():
            for start, drawn, given in zip(hours(month).tolist(), *own, strict=True):
                if not np.isnan(drawn):
                    stamp = datetime.fromtimestamp(start, VIENNA).isoformat()
                    lines.append(f"{stamp},{meters.get(member, member)},{drawn:.0f},{given:.0f}")
        path = self.folder / "readings" / (name or f"{month}.csv")
        path.write_text("\n".join(lines) + "\n")
        return path

    def close(self, month, flags="--yes", code=0):
        ran = self.run(f"close --month {month} {flags} --json")
        assert ran.code == code, (ran.out, ran.err)
        return json.loads(ran.out)


@pytest.fixture(scope="module")
def founded(tmp_path_factory):
    return tmp_path_factory.mktemp("founded") / "town"


@pytest.fixture
def treasurer(peerwatt, monkeypatch, tmp_path, founded):
    keep_private(tmp_path, monkeypatch)
    if not founded.exists():
        Treasurer(founded, peerwatt)
    return Treasurer.of(shutil.copytree(founded, tmp_path / "town"), peerwatt)


def column(closed, key="amount"):
    return {member["name"]: Decimal(member[key]) for member in closed["members"]}


def invented_points(month, consumers, producers, seed=0):
    """An EDA report's points, and a register in which the first `producers` households have a second one.

    Shares are pro rata and have fractions of a Wh, as the grid operator's do.
    """
    month, chance = Month.parse(month, VIENNA), np.random.default_rng(seed)
    hour = np.arange(month.start, month.end, 900) % 86_400 / HOUR
    days = len(hour) // 96 + 1
    sun = (
        np.sin((hour - 4) / 14 * np.pi).clip(min=0) ** 2
        * chance.uniform(0.2, 1, days).repeat(96)[: len(hour)]
    )
    habit = 1 + 0.8 * np.exp(-((hour - 17) ** 2) / 6) + 0.4 * np.exp(-((hour - 5) ** 2) / 2)
    used = (
        chance.gamma(3, 1 / 3, (consumers, len(hour))) * habit * chance.uniform(40, 140, (consumers, 1))
    ).round()
    made = (sun * chance.uniform(800, 2_000, (producers, 1)) - used[:producers]).clip(min=0).round()
    used[:producers] = np.where(made > 0, 0, used[:producers])
    shared, points = np.minimum(used.sum(axis=0), made.sum(axis=0)), []
    for channel, wh in (("import", used), ("export", made)):
        allocated = (wh * shared / wh.sum(axis=0).clip(min=1)).round(3)
        points += [
            Point(point_id(len(points) + 1 + n), channel, *own)
            for n, own in enumerate(zip(wh, allocated, strict=True))
        ]
    meters = [[point.id for point in points[row::consumers]] for row in range(consumers)]
    return points, {f"House {row}": " + ".join(own) for row, own in enumerate(meters, 1)}
