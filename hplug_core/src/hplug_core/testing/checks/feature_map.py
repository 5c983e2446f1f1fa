"""The checks of a `FeatureMap`."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Features, RowBlock
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_array, expect_close
from hplug_core.testing.checks.rows import EXPERTS, HIERARCHY, ROWS, RowSuite, SampleRows
from hplug_core.testing.checks.suite import during

PARTS = {
    "the later rows left out": slice(0, ROWS // 2),
    "the earlier rows left out": slice(ROWS // 2, ROWS),
    "one row alone": slice(ROWS // 3, ROWS // 3 + 1),
}


class FeatureMapSuite(RowSuite):
    """Its results are (rows, nodes, features + 2): the features, the offset and the scale."""

    checks: ClassVar = {
        "variables": None,
        "shapes": "variables",
        "finite": "shapes",
        "inputs-untouched": "shapes",
        "names": "shapes",
        "repeatable": "finite",
        "stateless": "repeatable",
        "any-block": "repeatable",
        "no-look-ahead": "any-block",
        "save-and-load": "repeatable",
        "parameters": "repeatable",
        "in-a-study": "no-look-ahead",
    }
    results = "features"

    def learn(self, probe: Probe, sample: SampleRows) -> Fitted:
        return self.start(probe, sample)

    def answer(self, probe: Probe, learned: Fitted, sample: SampleRows) -> Array:
        result = probe.call("features", learned, HIERARCHY, rows=sample.rows)
        if not isinstance(result, Features):
            raise ConformanceError(
                f"features() returned {type(result).__name__}. Return a hplug_core.Features."
            )
        rows, nodes = shape = sample.rows.forecast.shape
        width = 1 if np.shape(result.x)[1:2] == (1,) else nodes
        wanted = rows, width, *np.shape(result.x)[-1:]
        x = expect_array(result.x, "features", "x of (rows, nodes or 1, features)", wanted)
        # A rule that cannot let a feature sleep is given the others' mean.
        x = np.where(np.isnan(x), np.nanmean(x, axis=2, keepdims=True), x)
        offset = expect_array(result.offset, "features", "an offset of (rows, nodes)", shape)
        scale = expect_array(result.scale, "features", "a scale of (rows, nodes)", shape)
        return np.dstack([x.repeat(nodes // width, axis=1), offset, scale])

    def names(self) -> None:
        count = self.expected.shape[2] - 2
        names = self.probe.call("names", HIERARCHY, experts=list(EXPERTS))
        is_list = isinstance(names, Sequence) and not isinstance(names, str)
        if not (is_list and len(names) == count and all(isinstance(name, str) for name in names)):
            raise ConformanceError(
                f"names() returned {names!r}. Return a list with a name for each of the {count} "
                "features."
            )
        if self.component.capabilities.in_original_units:
            state = self.start(self.probe, self.sample())
            weights = self.probe.call("in_original_units", state, np.ones(count), 1)
            expect_array(weights, "in_original_units", "a weight for each name", (count,))

    def any_block(self) -> None:
        """One state takes the parts in turn, so this also finds a map that goes on learning."""
        sample = self.sample()
        state = self.start(self.probe, sample)
        for name, part in PARTS.items():
            with during(name):
                expect_close(
                    self.answer(self.probe, state, sample._replace(rows=_part(sample.rows, part))),
                    self.expected[part],
                    "a row's features changed",
                    "Use that row alone, and no more of its past than look_back() asks for. "
                    "Learn means and scales in prepare().",
                )

    def no_look_ahead(self) -> None:
        sample = self.sample()
        for row in range(0, ROWS, 7):
            past = {name: values.copy() for name, values in sample.rows.past.items()}
            for values in past.values():
                values[sample.rows.cutoffs[row] + 1 :] += 1
            changed = sample._replace(rows=attrs.evolve(sample.rows, past=past))
            expect_close(
                self.run(self.probe, changed)[row],
                self.expected[row],
                "changing the past after a row's cutoff changed its features",
                "Read rows.past at rows.cutoffs or before.",
            )


def _part(rows: RowBlock, part: slice) -> RowBlock:
    """These rows, without the past that the core would have dropped by then."""
    rows = rows[part]
    past = {
        name: rows.past[name][rows.cutoffs[0] - steps :] for name, steps in rows.look_back.items()
    }
    return attrs.evolve(rows, past=past)
