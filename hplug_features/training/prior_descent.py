"""Fitting the network: Huber's loss, minimized with Muon (Jordan et al., 2024) and Adam."""

from itertools import pairwise

import numpy as np
from prior_examples import Examples

from hplug_core import Array
from hplug_features.prior.network import squashed

HIDDEN = (256, 128)
BATCH = 1024
_HUBER = 5.0
"""Errors are squared up to this many usual errors, so the network aims near the mean."""
_MUON_RATE, _ADAM_RATE, _DECAY = 0.005, 0.0015, 0.1
_WARM_UP = 100


class Descent:
    """The network's layers, with what the optimizers remember. Matrices are (inputs, outputs)."""

    def __init__(self, examples: Examples, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        signals = examples.signals.shape[1]
        sizes = [signals + examples.circumstances.shape[1], *HIDDEN, signals]
        self.matrices = [
            (self.random.normal(size=shape) / np.sqrt(shape[0])).astype(np.float32)
            for shape in pairwise(sizes)
        ]
        self.matrices[-1][:] = 0
        self.biases = [np.zeros(size, dtype=np.float32) for size in sizes[1:]]
        self._momenta = [np.zeros_like(values) for values in (*self.matrices, *self.biases)]
        self._squares = [np.zeros_like(values) for values in self._momenta]

    def fit(self, examples: Examples, steps: int) -> None:
        for step in range(steps):
            rows = self.random.integers(len(examples.target), size=BATCH)
            share = min((step + 1) / _WARM_UP, 1, 1.3 * (1 - step / steps))
            self._descend(self._gradients(examples, rows), share)

    def error_ratio(self, examples: Examples) -> float:
        """The squared error, over that of the base alone."""
        _, _, errors = self._forward(examples, np.arange(len(examples.target)))
        target = examples.target.astype(float)
        return float(np.sum(examples.weight * errors**2) / np.sum(examples.weight * target**2))

    def arrays(self) -> dict[str, Array]:
        """As `hplug_features.prior.network` reads them."""
        matrices = {f"matrix{n}": matrix.T.copy() for n, matrix in enumerate(self.matrices)}
        return matrices | {f"bias{n}": bias for n, bias in enumerate(self.biases)}

    def _forward(self, examples: Examples, rows: Array) -> tuple[list[Array], Array, Array]:
        """Each layer's input, the signals, and the errors."""
        signals = examples.signals.take(rows, axis=0).astype(np.float32)
        values = [np.hstack([squashed(signals), examples.circumstances.take(rows, axis=0)])]
        for matrix, bias in zip(self.matrices[:-1], self.biases[:-1], strict=True):
            hidden = values[-1] @ matrix
            hidden += bias
            values.append(np.maximum(hidden, 0, out=hidden))
        weights = values[-1] @ self.matrices[-1] + self.biases[-1]
        return values, signals, np.vecdot(weights, signals) - examples.target[rows]

    def _gradients(self, examples: Examples, rows: Array) -> list[Array]:
        values, signals, errors = self._forward(examples, rows)
        # A row with large signals has a large error whatever is done, and must not rule the step.
        weight = examples.weight[rows] / np.sqrt(1 + np.vecdot(signals, signals) / 50)
        slope = (np.clip(errors, -_HUBER, _HUBER) * weight / len(rows))[:, None] * signals
        of_matrices, of_biases = [], []
        for layer in reversed(range(len(self.matrices))):
            of_matrices.insert(0, values[layer].T @ slope)
            of_biases.insert(0, slope.sum(axis=0))
            if layer:
                slope = slope @ self.matrices[layer].T
                slope *= values[layer] > 0
        return of_matrices + of_biases

    def _descend(self, gradients: list[Array], share: float) -> None:
        """Muon moves the hidden layers' matrices, and Adam the rest."""
        for number, values in enumerate([*self.matrices, *self.biases]):
            gradient, momentum = gradients[number], self._momenta[number]
            momentum += 0.07 * (gradient - momentum)
            if number < len(HIDDEN):
                values *= 1 - share * _MUON_RATE * _DECAY
                values -= share * _MUON_RATE * _orthogonalized(momentum + 0.07 * gradient)
            else:
                square = self._squares[number]
                square += 0.01 * (gradient**2 - square)
                values -= share * _ADAM_RATE * momentum / (np.sqrt(square) + 1e-9)


def _orthogonalized(matrix: Array) -> Array:
    """With singular values near 1, by five steps of Newton and Schulz's iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    matrix = matrix / (np.linalg.norm(matrix) + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
