"""The rows of a backtest on which decisions are scored."""

import pandas as pd

from hplug_core import Backtest
from hplug_operations.tables import days_ahead


def as_scored(rows: pd.DataFrame, result: Backtest) -> pd.DataFrame:
    """Those of the evaluation, with ``days_ahead`` on a schedule, and the ``y`` of every score.

    The forecasts' own ``y`` has the readings that were set aside, which are no real load.
    """
    rows, views = rows[rows["ds"] >= result.scored_times[0]], [result]
    if result.schedule:
        rows = rows.assign(days_ahead=days_ahead(rows))
        views = [result.at(days) for days in rows["days_ahead"].unique().tolist()]
    ids = rows["unique_id"].unique().tolist()
    y = pd.concat(view.wide("y", ids) for view in views).groupby(level=0).first()
    steps = y.index.get_indexer(pd.Index(rows["ds"]))
    return rows.assign(y=y.to_numpy()[steps, y.columns.get_indexer(pd.Index(rows["unique_id"]))])
