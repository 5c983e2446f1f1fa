"""The losses that a convex rule can minimize, and their slopes in the forecast."""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np

from hplug_core.errors import InputError, suggestion
from hplug_core.protocols import Array

LossName: TypeAlias = Literal["square", "absolute", "percentage", "pinball"]
LossFunction: TypeAlias = Callable[[Array, Array], Array]
"""From arrays of forecasts and of targets, to the loss of each."""
Loss: TypeAlias = LossName | LossFunction


def check_loss(loss: object) -> None:
    if not callable(loss) and loss not in (names := get_args(LossName)):
        raise InputError(f'loss "{loss}" is unknown. {suggestion(str(loss), names)}')


def loss_of(loss: Loss, forecast: Array, y: Array, quantile: float = 0.5) -> Array:
    """The loss of each forecast. `quantile` is the level of the pinball loss."""
    if callable(loss):
        return _user_loss(loss, forecast, y)
    slope = slope_of(loss, forecast, y, quantile)
    # Each loss is homogeneous in the error, of degree 2 or 1, so its slope determines it.
    return slope * (forecast - y) / (2 if loss == "square" else 1)


def slope_of(loss: Loss, forecast: Array, y: Array, quantile: float = 0.5) -> Array:
    """The loss's derivative in the forecast. A target of 0 has no percentage, and costs nothing."""
    error = forecast - y
    match loss:
        case "square":
            return 2 * error
        case "absolute":
            return np.sign(error)
        case "percentage":
            return np.sign(error) / np.where(y == 0, np.inf, np.abs(y))
        case "pinball":
            return np.where(error > 0, 1.0, 0.0) - quantile
    # A step in proportion to the error has no unit, and stays clear of a kink at no error.
    step = np.maximum(1e-5 * np.abs(error), 1e-9 * np.abs(forecast))
    step = np.where(step > 0, step, 1e-100)
    low, high = forecast - step, forecast + step
    return (_user_loss(loss, high, y) - _user_loss(loss, low, y)) / (high - low)


def _user_loss(loss: LossFunction, forecast: Array, y: Array) -> Array:
    """The function sees two flat arrays with no NaN."""
    forecast, y = np.broadcast_arrays(forecast, y)
    known = ~np.isnan(forecast + y)
    cure = "Write it with NumPy, to give a finite number for each forecast."
    try:
        values = np.asarray(loss(forecast[known], y[known]), np.float64)
    except Exception as error:
        raise InputError(f"loss(forecast, y) raised {error!r} on two arrays. {cure}") from error
    if values.shape != (known.sum(),):
        raise InputError(f"loss(forecast, y) gave shape {values.shape}, not its inputs'. {cure}")
    if not np.isfinite(values).all():
        raise InputError(f"loss(forecast, y) gave NaN or infinity. {cure}")
    losses = np.full(y.shape, np.nan)
    losses[known] = values
    return losses
