"""`auto`: the mean of a quantile forest's and small neural networks' quantiles.

Both learn the net load with the expected generation added back, so that a slot at noon can learn from one in
the morning.
"""

import numpy as np

from peerwatt.agents.forecasts import forest, network
from peerwatt.agents.forecasts.features import Features, Scaling, median_of_known
from peerwatt.agents.forecasts.model import LEVELS, Forecast
from peerwatt.agents.forecasts.refits import Examples, Model

DOUBT_DAYS = 2.0
"""Quantiles fitted on this many days are spread twice as wide: a short past hides most of what can happen."""
NETWORK_DAYS = 7.0
"""The networks overfit a short past. After this many days they have half of their final, equal say."""

_MEDIAN = LEVELS.index(0.5)


def fit_auto(examples: Examples) -> Model:
    """Fits both models. The same examples always give the same model."""
    random = np.random.default_rng(0)
    readings = examples.readings
    scaling = Scaling.of(examples.table.inputs)
    inputs = scaling(examples.table.inputs)
    rest_wh = readings.net_wh + examples.table.expected_generation_wh
    surprise_wh = readings.generation_wh - examples.table.expected_generation_wh
    centre_wh = np.median(rest_wh)
    unit_wh = max(float(np.abs(rest_wh - centre_wh).mean()), 1e-3)
    target = (rest_wh - centre_wh) / unit_wh
    # Splitting on a compressed target keeps an oven or a car charger from deciding every split.
    trees = forest.grow(inputs, np.arcsinh(2 * target), examples.weights, random)
    networks = network.train(inputs, target, examples.weights, random)
    network_share = 0.5 * examples.days / (examples.days + NETWORK_DAYS)
    widening = 1 + DOUBT_DAYS / examples.days
    lowest_wh = min(readings.net_wh.min(), 0)

    def predict(table: Features) -> Forecast:
        inputs = scaling(table.inputs)
        alike = trees.neighbours(inputs)
        by_trees = np.quantile(target[alike], LEVELS, axis=1).T
        blend = by_trees + network_share * (networks.quantiles(inputs) - by_trees)
        median = blend[:, [_MEDIAN]]
        blend = median + widening * (blend - median)
        quantiles_wh = centre_wh + unit_wh * blend - table.expected_generation_wh[:, None]
        # A household that has never exported or generated must not offer energy for sale.
        quantiles_wh = np.rint(np.maximum(quantiles_wh, lowest_wh - table.clear_generation_wh[:, None]))
        return Forecast(
            net_wh=quantiles_wh[:, _MEDIAN],
            consumption_wh=median_of_known(readings.consumption_wh[alike].T),
            generation_wh=np.maximum(table.expected_generation_wh + median_of_known(surprise_wh[alike].T), 0),
            quantiles_wh=quantiles_wh,
        )

    return predict
