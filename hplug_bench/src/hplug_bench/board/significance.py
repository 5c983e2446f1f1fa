"""Which of several forecasts differ by more than chance."""

from collections.abc import Callable
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd

from hplug_core import Array, InputError, diebold_mariano, suggestion

SIZE = 0.05
COLUMNS = ["entry", "against", "gain", "statistic", "p_value", "p_holm", "significant"]
_NOT_FORECASTS = ("unique_id", "ds", "issued", "cutoff")


def pairwise_tests(
    forecasts: pd.DataFrame,
    y: "pd.Series[float] | str" = "y",
    *,
    loss: Literal["square", "absolute", "pinball"] | Callable[[Array, Array], Array] = "square",
    quantile: float = 0.5,
    block: int | None = None,
) -> pd.DataFrame:
    """Test each pair of forecasts by Diebold and Mariano's test, with Holm's correction.

    `forecasts` has a column for each, and its times as the index or in a column ``ds``. Losses at
    one time, as of several ``unique_id``, are summed. `y` is a column's name, or a series with the
    same index. Each pair is compared on the rows where both, and `y`, are known. `loss` may be a
    function of the forecasts and `y`. Errors may move together within `block` steps: by default
    a day's, or one if the times are not dates. Make it at least the forecasts' horizon.

    There is a row for each ordered pair. ``gain`` is the share of the loss of ``against`` that
    ``entry`` saves, and ``significant`` says that ``p_holm`` is under 0.05. With fewer than five
    blocks the p-values are NaN.
    """
    table, observed = _split(forecasts, y)
    if not 0 < quantile < 1:
        raise InputError(f"quantile must lie between 0 and 1, not {quantile}.")
    if block is not None and not (isinstance(block, int | np.integer) and block >= 1):
        raise InputError(f"block must be a whole number of steps, 1 or more, not {block!r}.")
    losses = pd.DataFrame(
        {name: _loss_of(loss, table[name].to_numpy(), observed, quantile) for name in table},
        table.index,
    )
    losses = losses.where(table.notna().to_numpy() & ~np.isnan(observed)[:, None])
    if (losses < 0).any(axis=None):
        raise InputError("loss must not be negative, since a gain is a share of it.")
    return compare_losses(losses, block or _steps_in_a_day(table.index))


def compare_losses(losses: pd.DataFrame, block: int) -> pd.DataFrame:
    """As `pairwise_tests`, from a column of losses for each entry, indexed by time."""
    from statsmodels.stats.multitest import multipletests

    steps = pd.factorize(losses.index, sort=True)[0]
    rows = []
    for first, second in combinations(losses.columns, 2):
        pair = losses[first].to_numpy(), losses[second].to_numpy()
        known = ~np.isnan(pair[0] + pair[1])
        is_scored = np.bincount(steps, known) > 0
        ours, theirs = (
            np.where(is_scored, np.bincount(steps, np.where(known, values, 0)), np.nan)
            for values in pair
        )
        tests = diebold_mariano(theirs, ours, block), diebold_mariano(ours, theirs, block)
        # The two agree, except that a forecast with no loss at all cannot be the reference.
        p_value = np.fmin(tests[0].p_value, tests[1].p_value)
        rows.append((first, second, tests[0].gain, tests[0].statistic, p_value))
        rows.append((second, first, tests[1].gain, tests[1].statistic, p_value))
    table = pd.DataFrame(rows, columns=COLUMNS[:5])
    p_values = table["p_value"].to_numpy(float)[::2]
    corrected = np.full(len(p_values), np.nan)
    if (tested := ~np.isnan(p_values)).any():
        corrected[tested] = multipletests(p_values[tested], SIZE, method="holm")[1]
    return table.assign(p_holm=corrected.repeat(2), significant=corrected.repeat(2) < SIZE)


def _split(forecasts: pd.DataFrame, y: "pd.Series[float] | str") -> tuple[pd.DataFrame, Array]:
    """The forecasts as floats, indexed by time, and what was observed on those rows."""
    if not isinstance(forecasts, pd.DataFrame) or not forecasts.columns.is_unique:
        raise InputError("forecasts must be a pandas DataFrame, whose columns' names all differ.")
    table = forecasts.drop(columns=list(_NOT_FORECASTS), errors="ignore")
    if isinstance(y, str):
        if y not in table:
            raise InputError(f'forecasts has no column "{y}". Pass y as a series, or name it.')
        y = table.pop(y)
    elif not isinstance(y, pd.Series):
        raise InputError("y must be a pandas Series, or the name of a column of the forecasts.")
    elif not y.index.equals(table.index):
        if not y.index.is_unique or not table.index.isin(y.index).any():
            raise InputError("y must be labelled as the forecasts are, with each label once.")
        y = y.reindex(table.index)
    for name, column in (("y", y), *table.items()):
        if column.dtype.kind not in "iuf" or np.isinf(column.astype(float)).any():
            raise InputError(f'"{name}" must hold finite numbers, with NaN for a gap.')
    if len(table.columns) < 2:
        raise InputError("forecasts needs a column for each of two forecasts or more.")
    times = pd.Index(forecasts["ds"]) if "ds" in forecasts else table.index
    if isinstance(times, pd.MultiIndex) or times.dtype.kind not in "iufMO" or times.hasnans:
        raise InputError('Give each row its time, as the index or in a column "ds".')
    if times.inferred_type == "string":
        raise InputError("The times are text, which may sort wrongly. Use pandas.to_datetime.")
    return table.astype(float).set_axis(times), np.asarray(y.astype(float), np.float64)


def _loss_of(
    loss: str | Callable[[Array, Array], Array], forecast: Array, y: Array, quantile: float
) -> Array:
    errors = y - forecast
    if callable(loss):
        if np.shape(losses := loss(forecast, y)) != y.shape:
            raise InputError("loss must return one value for each forecast.")
        return np.asarray(losses, dtype=float)
    by_name = {
        "square": errors**2,
        "absolute": np.abs(errors),
        "pinball": np.maximum(quantile * errors, (quantile - 1) * errors),
    }
    if loss not in by_name:
        raise InputError(f'loss "{loss}" is unknown. {suggestion(str(loss), by_name)}')
    return by_name[loss]


def _steps_in_a_day(times: pd.Index) -> int:
    if not isinstance(times, pd.DatetimeIndex) or times.nunique() < 2:
        return 1
    step = times.unique().sort_values().to_series().diff().median()
    return max(round(pd.Timedelta(days=1) / step), 1)
