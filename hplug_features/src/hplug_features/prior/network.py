"""The network, which gives each signal a weight. So with no signal the forecast is the base."""

from functools import cache
from importlib.resources import files

import numpy as np

from hplug_core import Array
from hplug_features.prior.inputs import NetworkInputs

VERSIONS = ("v1",)
"""The weights that ship, oldest first. A saved state names one, so none may change or go."""
_ROWS_AT_ONCE = 512
"""Few enough that a layer's output stays in the processor's cache."""

Layers = tuple[tuple[Array, Array], ...]


@cache
def read_layers(version: str) -> Layers:
    """Each layer's matrix, (outputs, inputs), and its bias."""
    path = files(__package__) / f"{version}.npz"
    with path.open("rb") as stream, np.load(stream) as saved:
        return tuple(
            (saved[f"matrix{number}"].astype(float), saved[f"bias{number}"].astype(float)[:, None])
            for number in range(len(saved) // 2)
        )


def predict(layers: Layers, inputs: NetworkInputs) -> Array:
    """(nodes, hours ahead)."""
    signals = inputs.signals.reshape(len(inputs.signals), -1)
    circumstances = inputs.circumstances.reshape(len(inputs.circumstances), -1)
    corrections = np.empty(inputs.base.size)
    for first in range(0, len(corrections), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        corrections[rows] = _correction(layers, signals[:, rows], circumstances[:, rows])
    return inputs.base + inputs.scale * corrections.reshape(inputs.base.shape)


def squashed(signals: Array) -> Array:
    """The signals as the first layer sees them: between -4 and 4."""
    return signals / (1 + 0.25 * np.abs(signals))


def _correction(layers: Layers, signals: Array, circumstances: Array) -> Array:
    values = np.concatenate([squashed(signals), circumstances])
    for number, (matrix, bias) in enumerate(layers):
        if number:
            np.maximum(values, 0, out=values)
        values = matrix @ values
        values += bias
    return np.asarray(np.einsum("sr,sr->r", values, signals))
