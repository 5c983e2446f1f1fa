"""Exponential weights over specialized experts, which sleep outside their speciality."""

import operator
import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional
from numpy.typing import NDArray

from hplug_aggregators.sleeping import mixed, normalized, regrets
from hplug_core import Array, Fitted, Hierarchy, InputError, Row, Setting, suggestion

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISON = re.compile(r"\s*([^<>\s][^<>]*?)\s*([<>]=?)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*")


@attrs.frozen(kw_only=True)
class Specialists:
    """Weighs the experts that are awake by ``exp(rate R)``, where R sums their regrets when awake.

    An expert sleeps where it is NaN, and where its condition is false or its variable is NaN.

    >>> hierarchy, _ = Hierarchy.from_labels({"region": ["North", "South"]})
    >>> rule = Specialists(awake={"frost": "temperature < 5"})
    >>> state = rule.start(hierarchy, ["usual", "frost"], scale=np.ones(3))
    >>> experts = np.array([[2.0, 4.0], [1.0, 2.0], [1.0, 2.0]])
    >>> for degrees in (0, 10):
    ...     row = Row(experts=experts, variables={"temperature": np.full(3, degrees)})
    ...     print(rule.predict(state, row))
    [3.  1.5 1.5]
    [2. 1. 1.]

    References:
        Devaine, Gaillard, Goude and Stoltz (2013), Forecasting electricity consumption by
        aggregating specialized experts.
    """

    grid: ClassVar[Mapping[str, Sequence[float]]] = {"rate": (0.0001, 0.001, 0.01, 0.1, 1.0)}

    rate: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """Calibrated in the loop, and 0.01 elsewhere, unless given."""
    awake: Mapping[str, str] | None = attrs.field(default=None, hash=False)
    """A condition for any of the experts, such as ``"temperature >= 0 and temperature < 5"``."""

    def __attrs_post_init__(self) -> None:
        self._comparisons()

    def variables(self, setting: Setting) -> list[str]:
        return list(dict.fromkeys(variable for _, variable, _, _ in self._comparisons()))

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        for name in self.awake or {}:
            if name not in experts:
                raise InputError(
                    f'"specialists" has a condition for "{name}", which is not an expert. '
                    + suggestion(name, experts)
                )
        return {
            "scale": scale.copy(),
            "experts": list(experts),
            "regret": np.zeros((hierarchy.size, len(experts))),
        }

    def predict(self, state: Fitted, row: Row) -> Array:
        return mixed(row, self._weights(state, self._awake(state, row)))

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        awake = self._awake(state, row)
        state["regret"] += awake * regrets(row, self._weights(state, awake), y, state["scale"])

    def _weights(self, state: Fitted, awake: NDArray[np.bool_]) -> Array:
        regret = state["regret"]
        largest = regret.max(axis=1, keepdims=True, where=awake, initial=-np.inf)
        return normalized(np.exp((self.rate or 0.01) * np.where(awake, regret - largest, -np.inf)))

    def _awake(self, state: Fitted, row: Row) -> NDArray[np.bool_]:
        awake = ~np.isnan(row.experts)
        for expert, variable, sign, threshold in self._comparisons():
            holds = SIGNS[sign](row.variables[variable], threshold)
            awake[:, state["experts"].index(expert)] &= holds
        return awake

    def _comparisons(self) -> list[tuple[str, str, str, float]]:
        """The expert, the variable, the sign and the threshold of each."""
        comparisons = []
        for expert, condition in (self.awake or {}).items():
            for part in str(condition).split(" and "):
                match = COMPARISON.fullmatch(part)
                if not match:
                    raise ValueError(
                        f'awake gives "{expert}" the condition "{condition}". Write a variable, '
                        'one of < <= > >=, and a number, as in "temperature < 5". '
                        'Join several with "and".'
                    )
                comparisons.append((expert, match[1], match[2], float(match[3])))
        return comparisons
