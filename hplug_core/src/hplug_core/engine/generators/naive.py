"""The seasonal naive forecast."""

import attrs

from hplug_core.protocols import Array, Fitted, Setting, Table


@attrs.frozen
class SeasonalNaive:
    """Repeats the load of a week before (a year, for weekly or monthly steps), or of `lag`."""

    lag: str | None = None

    def variables(self, setting: Setting) -> list[str]:
        return [f"load(lag={self.lag or setting.seasonal_lag})"]

    def fit(self, x: Table, y: Array) -> Fitted:
        return {}

    def predict(self, fitted: Fitted, x: Table) -> Array:
        (lagged,) = x.values()
        return lagged.copy()
