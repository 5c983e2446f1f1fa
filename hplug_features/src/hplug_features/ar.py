"""Autoregression on seasonal lags."""

import attrs
import numpy as np

from hplug_core import Array, Fitted, Setting, Table
from hplug_features.shapes import array
from hplug_features.terms import as_matrix

_NOISE = 1e-10
"""A combination of the lags that is weaker than this share of the strongest is only rounding."""


@attrs.frozen(kw_only=True)
class AutoRegression:
    """Least squares on the load one day and seven days before, or at `lags`; no intercept."""

    lags: tuple[str, ...] | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.min_len(1))
    )

    def variables(self, setting: Setting) -> list[str]:
        lags = self.lags or (setting.short_lag, setting.seasonal_lag)
        return [f"load(lag={lag})" for lag in lags]

    def fit(self, x: Table, y: Array) -> Fitted:
        from scipy.linalg import orth
        from statsmodels.regression.linear_model import OLS

        # A dead or flat node has fewer independent lags than it has lags. OLS would warn of that
        # and might fit their rounding errors, so it is given only the independent combinations.
        lags = as_matrix(x)
        combinations = orth(lags.T, rcond=_NOISE)  # (lags, independent lags)
        if not combinations.size:
            return {"coefficients": np.zeros(len(x))}
        regression = OLS(y, lags @ combinations, hasconst=False).fit()
        return {"coefficients": combinations @ regression.params}

    def check_fitted(self, fitted: Fitted) -> None:
        array(fitted, "coefficients", len(set(self.lags)) if self.lags else 2)

    def predict(self, fitted: Fitted, x: Table) -> Array:
        forecasts: Array = (as_matrix(x) * fitted["coefficients"]).sum(axis=1)
        return forecasts
