"""pandapower's characteristics, such as a transformer's impedance by tap position, rebuilt from their points.

A file names a class for each. That name only chooses among the curves here, and nothing is imported by it.
"""

from typing import Any

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.nested_text import parse_json
from peerwatt.files.text import quote

_SPLINE = {"kind": "quadratic", "bounds_error": False, "fill_value": "extrapolate"}
"""The arguments that a file may give, with pandapower's defaults."""


class Curve:
    """It is read only when it is used, since most curves serve controllers, which are left out."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self._saved = saved

    def __call__(self, x: float) -> Floats:
        name = str(self._saved.get("_class"))
        try:
            y = np.asarray(_value(name, plain(self._saved), x), float)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"the characteristic {quote(name)} cannot be read ({quote(str(error))})"
            ) from None
        if not np.isfinite(y).all():
            raise InputError(f"a characteristic has no value at {x}")
        return y


def plain(value: Any) -> Any:
    """A value without the names of the Python classes in which pandapower wraps it."""
    if isinstance(value, dict) and "_object" in value:
        inner = value["_object"]
        inner = parse_json(inner) if isinstance(inner, str) and inner.startswith(("{", "[")) else inner
        return plain(inner["data"] if value.get("_class") == "Series" else inner)
    if isinstance(value, dict):
        return {key: plain(one) for key, one in value.items()}
    return [plain(one) for one in value] if isinstance(value, list) else value


def _value(name: str, fields: dict[str, Any], x: float) -> Any:
    from scipy.interpolate import PchipInterpolator, interp1d

    if name == "LogSplineCharacteristic":  # Its points are saved as logarithms.
        logs = fields | {"x_vals": fields["_x_vals"], "y_vals": fields["_y_vals"]}
        return 10 ** _value("SplineCharacteristic", logs, np.log10(x))
    xs, ys = (np.array(fields[key], float) for key in ("x_vals", "y_vals"))
    if name == "Characteristic":
        return np.interp(x, xs, ys)
    # pandapower 2 saved the arguments among the fields.
    given, method = fields | fields.get("kwargs", {}), fields.get("interpolator_kind", "interp1d")
    if name != "SplineCharacteristic" or method not in ("interp1d", "Pchip"):
        raise ValueError("it is not a line or a spline")
    if method == "Pchip":
        return PchipInterpolator(xs, ys, extrapolate=given.get("extrapolate"))(x)
    arguments = {key: given.get(key, default) for key, default in _SPLINE.items()}
    if isinstance(arguments["fill_value"], list):
        arguments["fill_value"] = tuple(arguments["fill_value"])
    return interp1d(xs, ys, **arguments)(x)
