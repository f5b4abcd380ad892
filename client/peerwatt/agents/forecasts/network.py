"""A few small neural networks that learn the quantiles directly, by the pinball loss.

Each has one hidden layer and a linear path around it. They follow smooth trends that trees cut into steps.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents.forecasts.model import LEVELS
from peerwatt.files.arrays import Floats

NETWORKS = 2
HIDDEN_UNITS = 32
STEPS = 600
BATCH_ROWS = 128
LEARNING_RATE = 0.03
WEIGHT_DECAY = 0.5


@dataclass(frozen=True)
class Networks:
    """Each network's weights: inputs to hidden units, hidden units to quantiles, inputs to quantiles."""

    hidden: Floats
    output: Floats
    direct: Floats

    def quantiles(self, inputs: Floats) -> Floats:
        """The networks' mean answer for each row of `inputs`."""
        inputs = _with_bias(inputs)
        answers: Floats = np.maximum(inputs @ self.hidden, 0) @ self.output + inputs @ self.direct
        return np.sort(answers.mean(axis=0))


def train(inputs: Floats, target: Floats, weights: Floats, random: np.random.Generator) -> Networks:
    """Trains by AdamW on batches drawn by `weights`. Inputs and target should be of about unit size."""
    rows, answers = _with_bias(inputs).astype(np.float32), target.astype(np.float32)
    levels = np.array(LEVELS, np.float32)
    width = rows.shape[1]
    hidden = random.standard_normal((NETWORKS, width, HIDDEN_UNITS), np.float32) / width**0.5
    output = np.zeros((NETWORKS, HIDDEN_UNITS, len(levels)), np.float32)
    direct = np.zeros((NETWORKS, width, len(levels)), np.float32)
    direct[:, -1] = np.quantile(target, LEVELS)
    layers = [(layer, np.zeros_like(layer), np.zeros_like(layer)) for layer in (hidden, output, direct)]

    batches = random.choice(len(target), (STEPS, NETWORKS, BATCH_ROWS), p=weights / weights.sum())
    for step, batch in enumerate(batches):
        seen = rows[batch]
        active = np.maximum(seen @ hidden, 0)
        slope = (active @ output + seen @ direct > answers[batch][..., None]) - levels
        gradients = seen.mT @ (slope @ output.mT * (active > 0)), active.mT @ slope, seen.mT @ slope
        rate = LEARNING_RATE * (1 - step / STEPS)
        for (layer, momentum, square), gradient in zip(layers, gradients, strict=True):
            momentum += 0.1 * (gradient - momentum)
            square += 0.01 * (gradient * gradient - square)
            layer *= 1 - rate * WEIGHT_DECAY
            layer -= rate * momentum / (np.sqrt(square / (1 - 0.99 ** (step + 1))) + 1e-5)
    return Networks(hidden.astype(np.float64), output.astype(np.float64), direct.astype(np.float64))


def _with_bias(inputs: Floats) -> Floats:
    return np.column_stack([inputs, np.ones(len(inputs))])
