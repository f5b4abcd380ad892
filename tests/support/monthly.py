"""A monthly community with invented readings, as its treasurer sees it."""

import json
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt.chain.deployment import read_deployment
from peerwatt.community.folder import read_folder
from peerwatt.files.clock import Month
from tests.support.pilots import INIT, Organiser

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


def column(closed, key="amount"):
    return {member["name"]: Decimal(member[key]) for member in closed["members"]}
