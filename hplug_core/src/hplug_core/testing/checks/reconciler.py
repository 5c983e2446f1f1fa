"""The checks of a `Reconciler`."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple, get_args

import numpy as np

from hplug_core.errors import InputError
from hplug_core.hierarchy import Hierarchy, Shape
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_array, expect_dict
from hplug_core.testing.checks.suite import RowwiseSuite, during

GROUPS = {"region": list("NNNSSSWW"), "tariff": list("ababaabb")}
LEARNED, ASKED = 60, 12
INCOHERENCE = 1e-9
"""The largest gap between a node and the sum of its leaves, as a share of the largest forecast."""


class SampleHierarchy(NamedTuple):
    """A hierarchy, its training rows, and later forecasts to reconcile."""

    hierarchy: Hierarchy
    observed: Array
    base: Array
    forecasts: Array


class ReconcilerSuite(RowwiseSuite):
    """Checks a reconciler on each shape of hierarchy that it accepts."""

    checks: ClassVar = {
        "shapes": None,
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "coherent": "finite",
        "repeatable": "finite",
        "stateless": "repeatable",
        "no-look-ahead": "repeatable",
        "save-and-load": "repeatable",
        "parameters": "repeatable",
    }

    def sample(self, seed: int = 0) -> SampleHierarchy:
        return _problem(next(iter(self._hierarchies.values())), seed)

    def awkward(self) -> Mapping[str, SampleHierarchy]:
        hierarchy, observed, base, forecasts = problem = self.sample()
        twins = hierarchy.bottom_up(observed[:, -1:].repeat(hierarchy.size, axis=1))
        level = hierarchy.bottom_up(np.ones_like(observed))
        gaps = np.where(np.random.default_rng(0).random((2, *observed.shape)) < 0.1, np.nan, 0)
        return {
            "inputs that are all zero": SampleHierarchy(
                hierarchy, 0 * observed, 0 * base, 0 * forecasts
            ),
            "constant inputs": SampleHierarchy(hierarchy, level, level + 1, level[:ASKED] + 1),
            "duplicate leaves": SampleHierarchy(hierarchy, twins, 1.1 * twins, forecasts),
            "base forecasts that make no error": problem._replace(base=observed),
            "NaN where the training data are unknown": SampleHierarchy(
                hierarchy, observed + gaps[0], base + gaps[1], forecasts
            ),
        }

    def learn(self, probe: Probe, sample: SampleHierarchy) -> Fitted:
        fitted = probe.call("fit", sample.hierarchy, observed=sample.observed, base=sample.base)
        state = expect_dict(fitted, "fit")
        if self.component.capabilities.update:
            # The load may have gaps, but a forecast that was reconciled has none.
            rows = np.stack([sample.observed, np.nan_to_num(sample.base)], axis=1)[-ASKED:, :, None]
            for observed, forecasts in rows:
                probe.change(
                    "update", state, sample.hierarchy, observed=observed, forecasts=forecasts
                )
        return state

    def answer(self, probe: Probe, learned: Fitted, sample: SampleHierarchy) -> Array:
        result = probe.call("reconcile", learned, sample.hierarchy, forecasts=sample.forecasts)
        return expect_array(result, "reconcile", "(steps, nodes)", sample.forecasts.shape)

    def asking(self, sample: SampleHierarchy, rows: Indices) -> SampleHierarchy:
        return sample._replace(forecasts=sample.forecasts[rows])

    def shapes(self) -> None:
        for name, problem in self._problems().items():
            with during(name):
                self.run(self.probe, problem)

    def coherent(self) -> None:
        for name, problem in {**self._problems(), **self.awkward()}.items():
            result = self.run(self.probe, problem)
            gap = problem.hierarchy.incoherence(result) if np.isfinite(result).all() else np.inf
            if gap > INCOHERENCE:
                raise ConformanceError(
                    f"with {name}, a node misses the sum of its leaves by {gap:.3g} of the largest "
                    "forecast. Settle the leaves, and return hierarchy.bottom_up() of the result."
                )

    def _problems(self) -> dict[str, SampleHierarchy]:
        return {
            f"a {shape} hierarchy": _problem(hierarchy, 0)
            for shape, hierarchy in self._hierarchies.items()
        }

    @cached_property
    def _hierarchies(self) -> dict[Shape, Hierarchy]:
        """A reconciler may refuse some shapes with an InputError, but not all."""
        every = {shape: Hierarchy.from_labels(GROUPS, shape)[0] for shape in get_args(Shape)}
        accepted = {shape: every[shape] for shape in every if not self._refuses(every[shape])}
        return accepted if accepted else every

    def _refuses(self, hierarchy: Hierarchy) -> bool:
        try:
            self.learn(self.probe, _problem(hierarchy, 0))
        except ConformanceError as error:
            return isinstance(error.__cause__, InputError)
        return False


def _problem(hierarchy: Hierarchy, seed: int) -> SampleHierarchy:
    generator = np.random.default_rng(seed)
    sizes = generator.uniform(5, 10, hierarchy.size)
    load = hierarchy.bottom_up(sizes + generator.normal(size=(LEARNED + ASKED, hierarchy.size)))
    base = load + generator.normal(scale=sizes / 10, size=load.shape)
    return SampleHierarchy(hierarchy, load[:LEARNED], base[:LEARNED], base[LEARNED:])
