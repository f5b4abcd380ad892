"""A pandapower network with the members on its buses, and its AC power flow.

The file is not given to pandapower's loaders: the JSON one imports modules and opens paths that a file names,
and the pickle one runs code. Only the plain tables of the JSON form are read here.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from peerwatt.errors import InputError, missing_extra
from peerwatt.files.arrays import Floats
from peerwatt.files.nested_text import parse_json
from peerwatt.files.text import MEGABYTE, Spelling, quote, read_source
from peerwatt.simulation.grid.curves import Curve, plain

MAX_FILE_BYTES = 50 * MEGABYTE
MAX_BUSES = 5000
VOLTAGE_RANGE_PU = 0.9, 1.1
"""The voltages allowed at a bus that has no `min_vm_pu` and `max_vm_pu` of its own."""

_USUAL_UNITS = ("load", "sgen", "storage")
_UNITS = (*_USUAL_UNITS, "asymmetric_load", "asymmetric_sgen", "motor", "gen", "ward", "xward")
"""The elements that a member's meter stands in for."""
_CURVE_TABLES = ("characteristic", "q_capability_characteristic")
_TABLES = (
    *("bus", "line", "trafo", "trafo3w", "switch", "impedance", "ext_grid", "shunt", *_UNITS),
    *("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
    *("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table", *_CURVE_TABLES),
)
_STATEFUL_OPTIONS = ("enforce_p_lims", "enforce_q_lims", "distributed_slack", "tdpf")
"""With these, a power flow changes the matrices, which the next one then cannot use."""
_OPTIONS = (
    *("calculate_voltage_angles", "trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio"),
    *("voltage_depend_loads", "consider_line_temperature", "neglect_open_switch_branches", "delta_q"),
    *("tdpf_delay_s", "tdpf_update_r_theta", *_STATEFUL_OPTIONS),
)
"""The `user_pf_options` that change a power flow's result. The others only say how to search for it."""
_TYPES = {"bool", "boolean", "int32", "int64", "Int64", "uint32", "uint64", "float64"}
_HOW = "save the network with pandapower.to_json"


class Flow(NamedTuple):
    """The extremes of one power flow. They are NaN if it has no solution, or the grid has no such part."""

    transformer_percent: float
    line_percent: float
    lowest_pu: float
    highest_pu: float
    strain: float
    """The largest loading or voltage deviation, as a share of what is allowed. Above 1 is a violation."""


class PowerGrid:
    """`buses` gives each member the name or index of its bus, or None to look for the member's own name.

    Loads, generators and storage at a member's bus give way to the meters. Those elsewhere keep their power.
    """

    def __init__(self, path: Path, buses: Mapping[str, str | int | None]) -> None:
        document = _read_document(path)
        try:
            import pandapower
        except ImportError:
            raise missing_extra("--grid", "pandapower", "grid") from None
        self._pandapower = pandapower
        self.members = tuple(buses)
        self._solved = False
        try:
            with warnings.catch_warnings(action="ignore"):
                self._net = net = _build(pandapower, document)
                self._options = _options(document)
                at = [_find_bus(net, member, bus) for member, bus in buses.items()]
                self.other_units = _clear_buses(net, at)
                self._loads = pandapower.create_loads(net, at, p_mw=0.0)
                self._run()
        except InputError as error:
            raise InputError(str(error), path) from None
        except Exception as error:
            # pandapower does not check its tables, so a bad one can raise anything.
            cause = quote(f"{type(error).__name__}: {error}")
            raise InputError(f"pandapower finds no power flow for this network ({cause})", path) from None
        for member, bus in zip(buses, at, strict=True):
            if math.isnan(net.res_bus.vm_pu[bus]):
                raise InputError(f"the bus of {quote(member)} is not connected to an external grid", path)
        self._lowest_pu = _column(net.bus, "min_vm_pu", VOLTAGE_RANGE_PU[0])
        self._highest_pu = _column(net.bus, "max_vm_pu", VOLTAGE_RANGE_PU[1])
        self._most_percent = {
            table: _column(net[table], "max_loading_percent", 100) for table in ("trafo", "trafo3w", "line")
        }

    def flow(self, watts: Floats) -> Flow:
        """The power flow with each member drawing this active power, and no reactive power."""
        net = self._net
        net.load.loc[self._loads, "p_mw"] = watts / 1e6
        try:
            with warnings.catch_warnings(action="ignore"):
                self._run()
        except self._pandapower.LoadflowNotConverged:
            return Flow(math.nan, math.nan, math.nan, math.nan, math.inf)
        percent = {table: net[f"res_{table}"].loading_percent.to_numpy(float) for table in self._most_percent}
        pu = net.res_bus.vm_pu.to_numpy(float)
        middle_pu = (self._highest_pu + self._lowest_pu) / 2
        leeway_pu = (self._highest_pu - self._lowest_pu) / 2
        # An external grid may hold its bus at the very end of the range, or the range may be one voltage.
        strains = [np.abs(pu - middle_pu) / (np.abs(leeway_pu) + 1e-6)]
        strains += [percent[table] / most for table, most in self._most_percent.items()]
        return Flow(
            transformer_percent=_largest(percent["trafo"], percent["trafo3w"]),
            line_percent=_largest(percent["line"]),
            lowest_pu=-_largest(-pu),
            highest_pu=_largest(pu),
            strain=_largest(*strains),
        )

    def _run(self) -> None:
        solved, self._solved = self._solved, False
        if solved and not any(map(self._options.get, _STATEFUL_OPTIONS)):
            # Only the loads have changed, so the matrices and the last voltages can be used again.
            with suppress(self._pandapower.LoadflowNotConverged):
                self._pandapower.runpp(self._net, recycle={"bus_pq": True, "trafo": False, "gen": False})
                self._solved = True
        if not self._solved:
            self._pandapower.runpp(self._net, numba=False, max_iteration=30, **self._options)
            self._solved = True


def _read_document(path: Path) -> dict[str, Any]:
    """The network's entries by name, as plain JSON."""
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"a pickle can run code, and is not read: {_HOW}", path)
    source = read_source(path, MAX_FILE_BYTES, Spelling())
    try:
        document = parse_json(source.open().read())
        entries = document["_object"] if document["_class"] == "pandapowerNet" else None
        entries = parse_json(entries) if isinstance(entries, str) else entries
    except (ValueError, KeyError, TypeError):
        entries = None
    if not isinstance(entries, dict) or "bus" not in entries:
        raise InputError(f"is not a pandapower network in JSON: {_HOW}", path)
    return entries


def _build(pandapower: Any, entries: Mapping[str, Any]) -> Any:
    import pandas

    net = pandapower.create_empty_network()
    for name in _TABLES:
        if name not in entries:
            continue
        try:
            table = parse_json(entries[name]["_object"])
            frame = pandas.DataFrame(table["data"], table["index"], table["columns"]).sort_index()
            types = entries[name].get("dtype", {})
            frame = frame.astype({key: types[key] for key in frame if types.get(key) in _TYPES})
        except (ValueError, KeyError, TypeError):
            raise InputError(f"the table {name} cannot be read: {_HOW}") from None
        if not frame.index.is_unique or not all(0 <= index < 10**7 for index in frame.index):
            raise InputError(f"the table {name} needs a different index below 10,000,000 for each row")
        if name in _CURVE_TABLES:
            frame = frame.map(lambda cell: Curve(cell) if isinstance(cell, dict) else cell)
        if len(frame):
            net[name] = frame.drop(columns="geo", errors="ignore")
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"has {len(net.bus):,} buses, and the most is {MAX_BUSES:,}")
    for key in ("sn_mva", "f_hz"):
        if key in entries:
            net[key] = float(plain(entries[key]))
    # Tables that an older pandapower saved lack some columns.
    saved_by = str(entries.get("format_version", entries.get("version", "")))
    if saved_by.startswith(("2.", "3.0")):
        net.version = net.format_version = saved_by
        pandapower.convert_format(net)
    return net


def _options(entries: Mapping[str, Any]) -> dict[str, Any]:
    saved = plain(entries.get("user_pf_options") or {})
    if not isinstance(saved, dict):
        raise InputError(f"user_pf_options cannot be read: {_HOW}")
    return {key: saved[key] for key in _OPTIONS if key in saved}


def _clear_buses(net: Any, buses: list[int]) -> int:
    """Removes the units at these buses, and counts those that are left. A slack generator is the supply."""
    left = 0
    for name in _UNITS:
        table = net[name]
        supplies = table.slack.eq(True) if "slack" in table else np.zeros(len(table), bool)
        replaced = table.bus.isin(buses) & ~supplies
        net[name] = table[~replaced]
        left += int(table.in_service[~replaced & ~supplies].sum())
    return left


def _find_bus(net: Any, member: str, bus: str | int | None) -> int:
    if isinstance(bus, int):
        found = {bus}.intersection(net.bus.index)
    elif bus is not None:
        found = set(_named(net.bus, bus).index)
    else:
        found = {one for table in _USUAL_UNITS for one in _named(net[table], member).bus}
        found = found or set(_named(net.bus, member).index)
        found = found or {one for table in _UNITS for one in _named(net[table], member).bus}
    if len(found) == 1:
        return int(found.pop())
    if bus is None:
        fault = "elements at several buses are" if found else "no load or bus is"
        raise InputError(f"{fault} named {quote(member)}: give that member a `bus` in the --config file")
    fault = "is the name of several buses" if found else "is not in the network"
    raise InputError(f"the bus {quote(str(bus))} of {quote(member)} {fault}")


def _named(table: Any, name: str) -> Any:
    wanted = name.casefold().split()
    return table.loc[[str(one).casefold().split() == wanted for one in table["name"]]]


def _column(table: Any, name: str, default: float) -> Floats:
    """A column of limits. pandapower writes 0 or 2 for a voltage limit that was not given."""
    import pandas

    values = pandas.to_numeric(table[name], errors="coerce") if name in table else [default] * len(table)
    limits = np.array(values, float)
    unset = ~(limits > 0) | (name == "max_vm_pu") & (limits >= 2)
    return np.where(unset, default, limits)


def _largest(*values: Floats) -> float:
    return float(np.fmax.reduce(np.concatenate([[math.nan], *values])))
