"""The checks of a `Segmenter`."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hplug_core.protocols import Array, Population
from hplug_core.testing.checks.probe import ConformanceError, Probe, identical
from hplug_core.testing.checks.suite import Suite, during

METERS, STEPS = 40, 14 * 24
ATTRIBUTES = {"region": ("North", "South", "West"), "tariff": ("flat", "night", "")}


class SegmenterSuite(Suite):
    """A sample is the meters' load, (meters, steps). Nothing is learned apart from the labels."""

    checks: ClassVar = {
        "shapes": None,
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "repeatable": "shapes",
        "parameters": "repeatable",
    }
    results = "labels"

    def sample(self, seed: int = 0) -> Array:
        generator = np.random.default_rng(seed)
        peaks = generator.choice([7, 13, 19], (METERS, 1))
        habits = 1.2 + np.cos(2 * np.pi * (np.arange(STEPS) - peaks) / 24)
        sizes = generator.lognormal(size=(METERS, 1))
        return np.asarray(sizes * habits * generator.gamma(8, 1 / 8, habits.shape))

    def awkward(self) -> Mapping[str, Array]:
        load = self.sample()
        return {
            "load that is all zero": 0 * load,
            "constant load": np.ones_like(load),
            "duplicate meters": load[:1].repeat(METERS, axis=0),
            "one meter that is always zero": load * (np.arange(METERS) > 0)[:, None],
        }

    def answer(self, probe: Probe, learned: None, sample: Array) -> NDArray[Any]:
        population = _population(sample)
        labels = probe.call("segment", population)
        if probe.watch and not identical(population.attributes, _population(sample).attributes):
            raise ConformanceError(
                "segment() changed population.attributes, which others use too. Work on a copy."
            )
        if isinstance(labels, str | Mapping) or not isinstance(labels, Iterable):
            raise ConformanceError(
                f"segment() returned {type(labels).__name__}. Return a list, in the meters' order."
            )
        if len(labels := list(labels)) != METERS:
            raise ConformanceError(
                f"segment() gave {len(labels)} labels for {METERS} meters. Give one to each."
            )
        if unusable := [label for label in labels if not isinstance(label, str | Integral)]:
            raise ConformanceError(
                f"segment() gave the label {unusable[0]!r}. "
                "Give every meter text or a whole number."
            )
        return np.array([str(label) for label in labels])

    def finite(self) -> None:
        for name, load in self.awkward().items():
            with during(name):
                self.run(self.probe, load)


def _population(load: Array) -> Population:
    generator = np.random.default_rng(0)
    meters = tuple(f"meter-{number:02}" for number in range(METERS))
    attributes = {
        name: tuple(generator.choice(values, METERS).tolist())
        for name, values in ATTRIBUTES.items()
    }
    return Population(
        meters=meters,
        attributes={"meter": meters, **attributes},
        steps=STEPS,
        load=lambda positions: load[np.asarray(positions, dtype=np.intp)],
    )
