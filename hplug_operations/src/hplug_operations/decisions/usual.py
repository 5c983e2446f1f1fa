"""What is usual: the mean, at the same time of day or of the week, of what a state remembers."""

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, Remembered

_DAY = pd.Timedelta(days=1)


@attrs.frozen(eq=False)
class Usual:
    """The baseline of an explanation."""

    past: Remembered

    def by_day(self, times: pd.DatetimeIndex) -> Array:
        """Each node's mean load at these times of day: (nodes, times)."""
        nodes = self.past.nodes
        means = nodes.groupby(_time_of_day(pd.DatetimeIndex(nodes.index))).mean()
        return means.reindex(_time_of_day(times)).fillna(nodes.mean()).fillna(0).to_numpy().T

    def by_week(self, times: pd.DatetimeIndex) -> Array:
        """The same at these times of the week, or in these months if steps are over a day."""
        nodes, known = self.past.nodes, pd.DatetimeIndex(self.past.nodes.index)
        is_coarse = len(known) > 1 and (known[1:] - known[:-1]).min() > 1.5 * _DAY

        def keys(of: pd.DatetimeIndex) -> np.ndarray:
            return np.asarray(of.month if is_coarse else of.day_of_week * 1440 + _time_of_day(of))

        values = nodes.groupby(keys(known)).mean().reindex(keys(times)).to_numpy().T
        return np.where(np.isnan(values), self.by_day(times), values)

    def conditions(self, role: str, expected: pd.DataFrame) -> pd.DataFrame:
        """For each row of the weather or the covariates, its station's means at that time of day.

        A column that the state does not remember is left out, since no model reads it.
        """
        past: pd.DataFrame = getattr(self.past, role)
        stations = list(past.select_dtypes(exclude="float"))

        def keys(frame: pd.DataFrame) -> pd.MultiIndex:
            minutes = _time_of_day(pd.DatetimeIndex(frame.index))
            labels = [frame[key].to_numpy() for key in stations]
            return pd.MultiIndex.from_arrays([minutes // 60, minutes % 60, *labels])

        values = past.drop(columns=stations).set_axis(keys(past))
        means = values.groupby(level=list(range(len(stations) + 2))).mean()
        return means.reindex(keys(expected)).fillna(values.mean()).set_axis(expected.index)


def _time_of_day(times: pd.DatetimeIndex) -> np.ndarray:
    """In minutes."""
    return np.asarray(times.hour * 60 + times.minute)
