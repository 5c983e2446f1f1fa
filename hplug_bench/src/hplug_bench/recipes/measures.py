"""Each benchmark's own measure, from the load and the forecasts' table."""

import numpy as np
import pandas as pd

from hplug_core import Array, InputError

DECILES = np.arange(1, 10) / 10
WEEK = 168


def scaled_quantile_loss(load: pd.DataFrame, forecasts: pd.DataFrame, weeks: int) -> float:
    """fev-bench's, on the last whole weeks, each forecast at once.

    A series' loss is divided by its mean change from one day to the next, before that week.
    """
    if load.shape[1] == 1:
        load = load.set_axis(["total"], axis=1)
    change = load.diff(24).abs()
    losses = []
    for start in range(len(load) - weeks * WEEK, len(load), WEEK):
        truth = load.iloc[start : start + WEEK]
        issue = forecasts[forecasts["issued"] == truth.index[0]]
        losses.append(2 * _pinball(truth, issue).mean() / change.iloc[:start].mean())
    return float(np.mean(losses))


def gefcom2017_pinball(load: pd.DataFrame, forecasts: pd.DataFrame) -> float:
    """On the two months after each issue's own, for the zones, Massachusetts and the total."""
    nodes = load.assign(total=load.sum(axis=1), MA=load.filter(like="MASS").sum(axis=1))
    losses = []
    for issued in forecasts["issued"].drop_duplicates():
        month = pd.Period(issued, "M")
        truth = nodes.loc[str(month + 1) : str(month + 2)]
        losses.append(_pinball(truth, forecasts[forecasts["issued"] == issued]))
    return float(pd.concat(losses).to_numpy().mean())


def total_errors(load: pd.DataFrame, forecasts: pd.DataFrame, first: str, last: str) -> pd.Series:
    """The total's errors from one local day to another. A step must have only one forecast."""
    total = load.sum(axis=1, skipna=False).to_frame("total")
    if zone := forecasts["ds"].dt.tz:
        total = total.tz_convert(zone)
    truth = total.loc[first:last]
    return truth["total"] - _forecasts_of(truth, forecasts, ["forecast"]).ravel()


def for_the_next_day(forecasts: pd.DataFrame) -> pd.DataFrame:
    target, issued = (
        forecasts[name].dt.tz_localize(None).dt.normalize() for name in ("ds", "issued")
    )
    is_next_day: pd.Series = target - issued == pd.Timedelta(days=1)
    return forecasts[is_next_day]


def _pinball(truth: pd.DataFrame, issue: pd.DataFrame) -> pd.DataFrame:
    """The pinball loss of each step and series, averaged over the deciles."""
    columns = [f"forecast-q-{round(100 * level)}" for level in DECILES]
    errors = truth.to_numpy()[:, :, None] - _forecasts_of(truth, issue, columns)
    losses = errors * (DECILES - (errors < 0))
    return pd.DataFrame(losses.mean(axis=2), truth.index, truth.columns)


def _forecasts_of(truth: pd.DataFrame, rows: pd.DataFrame, columns: list[str]) -> Array:
    """(steps, series, columns), as the truth has them. The node ``state=MA`` is the series MA."""
    rows = rows.assign(series=rows["unique_id"].astype(str).str.replace(r".*=", "", regex=True))
    # A state with one zone is that zone.
    rows = rows.drop_duplicates(["ds", "series"]).set_index(["ds", "series"])
    found = rows[columns].reindex(pd.MultiIndex.from_product([truth.index, truth.columns]))
    if missing := int(found.isna().any(axis=1).sum()):
        raise InputError(f"{missing:,} of the benchmark's {truth.size:,} values have no forecast.")
    return found.to_numpy(float).reshape(*truth.shape, len(columns))
