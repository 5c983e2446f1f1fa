"""Each benchmark's own measure, from the load and the forecasts' table."""

import numpy as np
import pandas as pd

from hplug_core import InputError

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
    return (truth - _forecasts_of(truth, forecasts, "forecast"))["total"]


def for_the_next_day(forecasts: pd.DataFrame) -> pd.DataFrame:
    target, issued = (
        forecasts[name].dt.tz_localize(None).dt.normalize() for name in ("ds", "issued")
    )
    return forecasts[target - issued == pd.Timedelta(days=1)]


def _pinball(truth: pd.DataFrame, issue: pd.DataFrame) -> pd.DataFrame:
    """The pinball loss of each step and series, averaged over the deciles."""
    total = pd.DataFrame(0.0, truth.index, truth.columns)
    for level in DECILES:
        error = truth - _forecasts_of(truth, issue, f"forecast-q-{round(100 * level)}")
        total += error * (level - (error < 0))
    return total / len(DECILES)


def _forecasts_of(truth: pd.DataFrame, rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """A column of the forecasts in the truth's shape. The node ``state=MA`` is the series MA."""
    rows = rows.assign(series=rows["unique_id"].astype(str).str.split("=").str[-1])
    # A state with one zone is that zone.
    rows = rows.drop_duplicates(["series", "ds"])
    found = rows.pivot(index="ds", columns="series", values=column).reindex_like(truth)
    if missing := int(found.isna().to_numpy().sum()):
        raise InputError(f"{missing:,} of the benchmark's {truth.size:,} values have no forecast.")
    return found.astype(float)
