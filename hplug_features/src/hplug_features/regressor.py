"""Any scikit-learn regressor as a generator."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from hplug_core import Array, Fitted, InputError, Setting, Table
from hplug_features.estimators import (
    UnsavedEstimator,
    check_indices,
    opened,
    other_version,
    renewed,
    sklearn_class,
    trusted_types,
)
from hplug_features.terms import as_matrix, rich_variables, with_slot

_CURE = "Install that version, or fit anew: `hplug refit` from a ledger, `hplug fit` from files."


def _hold(regressor: Any) -> str | bytes | UnsavedEstimator:
    return (
        regressor
        if isinstance(regressor, str | bytes | UnsavedEstimator)
        else UnsavedEstimator(regressor)
    )


@attrs.frozen(kw_only=True)
class SklearnRegressor:
    """Fits a copy of `regressor` to each node, on the rich GAM's variables or on `inputs`."""

    regressor: Any = attrs.field(converter=_hold)
    """An estimator, or its class as ``"sklearn.linear_model:Ridge"``."""
    parameters: dict[str, Any] = attrs.field(factory=dict)
    inputs: tuple[str, ...] | None = None
    folds: int = attrs.field(default=3, validator=attrs.validators.ge(2))
    """The number of folds for the training forecasts."""
    seed: int = 0

    def __attrs_post_init__(self) -> None:
        # Another version's regressor is needed only for a refit, and the state opens without it.
        if not other_version(self.regressor):
            self._fresh()

    @classmethod
    def check_saved(cls, parameters: dict[str, Any]) -> None:
        """Raise ValueError unless the regressor is scikit-learn's own. Nothing is built."""
        regressor = parameters.get("regressor")
        if isinstance(regressor, str):
            if not hasattr(sklearn_class(regressor.replace(":", ".")), "get_params"):
                raise ValueError(f'the regressor "{regressor}" is not one of scikit-learn\'s own')
        elif not isinstance(regressor, bytes):
            raise ValueError("the regressor is neither a name nor a saved estimator")
        elif not other_version(regressor):  # Its classes may have moved. A refit checks them.
            with _reading():
                trusted_types(regressor)

    def variables(self, setting: Setting) -> list[str]:
        return list(self.inputs or with_slot(setting, rich_variables(setting)))

    def fit(self, x: Table, y: Array) -> Fitted:
        return {"model": UnsavedEstimator(self._fresh().fit(as_matrix(x), y))}

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        from sklearn.model_selection import cross_val_predict

        forecasts = cross_val_predict(self._fresh(), as_matrix(x), y, cv=min(self.folds, len(y)))
        return self.fit(x, y), np.ravel(forecasts)

    def predict(self, fitted: Fitted, x: Table) -> Array:
        if versions := self.stale(fitted):
            raise InputError(f"{versions} {_CURE}")
        return np.ravel(opened(fitted["model"]).predict(as_matrix(x)))

    def stale(self, fitted: Fitted) -> str | None:
        """A sentence with both versions, if another scikit-learn saved the model."""
        return other_version(fitted.get("model"))

    def check_fitted(self, fitted: Fitted) -> None:
        """A stale model is not looked into, since it is never used."""
        if not self.stale(fitted):
            with _reading():
                model = opened(fitted["model"])
                if not hasattr(model, "predict"):
                    raise ValueError("the saved model is not a regressor")
                check_indices(model)

    def _fresh(self) -> Any:
        from sklearn.base import clone

        if isinstance(self.regressor, str):
            model = _import_estimator(self.regressor)(**self.parameters)
        elif versions := other_version(self.regressor):
            try:
                model = renewed(self.regressor).set_params(**self.parameters)
            except Exception as error:
                raise InputError(f"{versions} It cannot be built anew. {_CURE}") from error
        else:
            model = clone(opened(self.regressor)).set_params(**self.parameters)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if value is None and "random_state" in name
        ]
        return model.set_params(**dict.fromkeys(unseeded, self.seed))


@contextmanager
def _reading() -> Iterator[None]:
    """Damaged bytes can make skops and scikit-learn raise anything."""
    try:
        yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"the saved regressor cannot be read: {error!r}") from error


def _import_estimator(name: str) -> Any:
    module, _, attribute = name.replace(":", ".").rpartition(".")
    try:
        cls = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f'regressor = "{name}" cannot be imported: {error}.') from None
    methods = ("fit", "predict", "get_params")
    if not isinstance(cls, type) or not all(hasattr(cls, method) for method in methods):
        raise ValueError(f'regressor = "{name}" is not the class of a scikit-learn regressor.')
    return cls
