"""`svr`: support vector regression on lags, the calendar and any weather columns."""

from collections.abc import Callable

import numpy as np

from peerwatt.agents.forecasts.features import Features, Scaling
from peerwatt.agents.forecasts.model import Forecast
from peerwatt.agents.forecasts.refits import Examples, Model
from peerwatt.files.arrays import Floats

MAX_ROWS = 1500
"""The time to fit grows with the square of the rows, so only the newest are used."""


def fit_svr(examples: Examples) -> Model:
    """Fits consumption and generation where the meter shows both, and the net load where it does not."""
    scaling = Scaling.of(examples.table.inputs[-MAX_ROWS:])
    inputs = scaling(examples.table.inputs[-MAX_ROWS:])
    consumption_wh = examples.readings.consumption_wh[-MAX_ROWS:]
    generation_wh = examples.readings.generation_wh[-MAX_ROWS:]

    if np.isnan(consumption_wh + generation_wh).any():
        net = _regression(inputs, examples.readings.net_wh[-MAX_ROWS:])

        def predict_net(table: Features) -> Forecast:
            unknown = np.full(len(table.inputs), np.nan)
            return Forecast(net(scaling(table.inputs)), unknown, unknown)

        return predict_net

    consumption, generation = _regression(inputs, consumption_wh), _regression(inputs, generation_wh)

    def predict(table: Features) -> Forecast:
        inputs = scaling(table.inputs)
        used_wh = np.maximum(consumption(inputs), 0)
        made_wh = np.clip(generation(inputs), 0, 1.2 * table.clear_generation_wh).round()
        return Forecast(used_wh - made_wh, used_wh, made_wh)

    return predict


def _regression(inputs: Floats, target_wh: Floats) -> Callable[[Floats], Floats]:
    from sklearn.svm import SVR

    unit_wh = max(target_wh.std(), 1)
    machine = SVR(C=1, epsilon=0.05, gamma=0.5 / inputs.shape[1]).fit(inputs, target_wh / unit_wh)
    return lambda rows: np.rint(machine.predict(rows) * unit_wh)
