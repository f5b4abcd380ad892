"""What to ask about readings whose name does not say what they are.

People paste the flag that a message offers. So a message offers one only where the file supports it, and
otherwise lists the choices evenly, beside the values that help to choose.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import Times
from peerwatt.files.table import Table
from peerwatt.files.text import quote
from peerwatt.meters.tracks import at_night
from peerwatt.meters.vocabulary import ALL_READINGS, says

_ROLES = (
    "import (taken from the grid), export (sent to it), consumption, generation, "
    "net (import less export), surplus (export less import) or ignore"
)
_UNITS = "Add the unit to it: _kwh or _wh for the energy of an interval, _kw or _w for mean power"
_SPELLINGS = {"kwh": "kWh", "wh": "Wh", "kw": "kW", "w": "W"}


@dataclass(frozen=True)
class Unclear:
    """A column or register that needs a flag, with what the file shows of it."""

    name: str
    unit: str
    cells: Sequence[str]
    """Its first few cells."""
    values: Floats
    wall: Times | None
    """Each value's time on the file's clock. None if unknown, or if the file has other registers."""

    def ask_role(self) -> str:
        what = "what it measures" if self.unit else "what it measures, or in which unit"
        unit = "" if self.unit else self._likely_unit()
        choices = _ROLES if self.unit else f"{_ROLES}. {_UNITS}"
        opening = f"{quote(self.name)} does not say {what}. {self._show()}"
        if (reason := self._sign_of_import()) and (self.unit or unit):
            flag = shlex.quote(f"{self.name}=import{unit and '_'}{unit}")
            return f"{opening} {reason}, so give --column {flag}. If that is wrong, the roles are {choices}"
        return f"{opening} Give --column {shlex.quote(f'{self.name}=ROLE')}, where ROLE is {choices}"

    def ask_unit(self) -> str:
        if unit := self._likely_unit():
            flag = f"--unit {_SPELLINGS[unit]}"
            return f"{quote(self.name)} has no unit: give {flag}, which its values fit. {self._show()}"
        return (
            f"{quote(self.name)} has no unit: give --unit UNIT, where UNIT is kWh or Wh for the energy of an "
            f"interval, or kW or W for mean power. {self._show()}"
        )

    def _show(self) -> str:
        return f"Its values begin {', '.join(map(quote, self.cells))}." if self.cells else "It is empty."

    def _likely_unit(self) -> str:
        """The name tells power from energy, and the size of a home's readings tells W from kW."""
        known = np.abs(self.values[np.abs(self.values) > 0])
        power, energy = says("power", self.name), says("energy", self.name)
        if len(known) < 3 or power == energy or (np.diff(known) >= 0).all():
            return ""
        usual, whole = np.median(known), (known % 1 == 0).all()
        prefix = "k" if usual < 10 and not whole else "" if usual > 100 else None
        return "" if prefix is None else f"{prefix}{'w' if power else 'wh'}"

    def _sign_of_import(self) -> str:
        if self.wall is None or (self.values < 0).any() or not (np.diff(self.values) < 0).any():
            return ""
        if says("grid", self.name) and (self.values > 0).all():
            return "It is named for the grid and is never zero or negative"
        night = self.values[at_night(self.wall)]
        if len(night) > 2 and (night > 0).all():
            return "It goes on all night, as a home's use does"
        return ""


def ask_about_columns(table: Table, unclear: Sequence[int], *, have_units: bool) -> InputError:
    """For a table in which none of several columns says what it measures."""
    columns = [table.columns[at] for at in unclear[:6]]
    shown = ", ".join(f"{quote(one.name)} ({one.cell(0)[:20] or 'empty'})" for one in columns)
    more = ", ..." if len(unclear) > 6 else ""
    return table.error(
        f"no column says what it measures. With their first values, they are {shown}{more}. "
        f"If each column is a member, give --column {ALL_READINGS}=ROLE. "
        f"Otherwise give --column NAME=ROLE for each. ROLE is {_ROLES}{'' if have_units else f'. {_UNITS}'}"
    )
