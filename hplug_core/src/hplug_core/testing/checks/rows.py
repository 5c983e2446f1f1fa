"""The made-up hierarchy of the components that see rows, and the checks that they share."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from hplug_core.conditions.variables import LOAD
from hplug_core.engine.row_blocks import BEFORE_ANY_STEP
from hplug_core.errors import listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import RowBlock, Training
from hplug_core.testing.checks.daily import expect_backtest_day_by_day
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_dict
from hplug_core.testing.checks.study import TIMELINE, StudyChecks
from hplug_core.time.duration import HOUR

HIERARCHY, _ = Hierarchy.from_labels({"region": ["East", "North", "South", "West"]})
EXPERTS = ("first", "second", "third")
SIZES = np.array([10.0, 1.0, 2.0, 3.0, 4.0])
"""Of the total and its leaves."""
LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
"""The bounds of a 90% interval, and five quantiles."""
DAY, WEEK = 24, 7 * 24
TRAINING, ROWS = 4 * WEEK, 4 * DAY


class SampleRows(NamedTuple):
    """A training period, the rows after it, and their load."""

    training: Training
    rows: RowBlock
    y: Array  # (rows, nodes)


def made_up(seed: int = 0, rows: int = ROWS) -> tuple[Array, Array]:
    """The load, (steps, nodes), and the experts, (steps, nodes, experts), from training on."""
    generator, shape = np.random.default_rng(seed), (TRAINING + rows, HIERARCHY.size)
    habit = SIZES * (20 - 5 * np.cos(2 * np.pi * np.arange(shape[0]) / DAY))[:, None]
    load = HIERARCHY.bottom_up(habit + SIZES * generator.normal(size=shape))
    quirks = generator.normal(scale=[0.1, 0.2, 0.3], size=(*shape, len(EXPERTS)))
    return load, habit[:, :, None] + SIZES[:, None] * quirks


class RowSuite(StudyChecks):
    """The base of the checks of joint rules, quantile learners and feature maps."""

    memory = "the state"
    at_first_setting = ("in-a-study",)

    def sample(self, seed: int = 0) -> SampleRows:
        return self.rows_of(*made_up(seed)) if seed else self._ordinary

    def awkward(self) -> Mapping[str, SampleRows]:
        load, experts = made_up()
        generator = np.random.default_rng(0)
        unobserved = generator.random(load.shape) < 0.2
        unobserved[:TRAINING, -1] = unobserved[TRAINING + 3] = True
        asleep = generator.random(experts.shape) < 0.2
        asleep[TRAINING : TRAINING + DAY, :, 0] = asleep[TRAINING + 5, 1] = True
        return {
            "inputs that are all zero": self.rows_of(0 * load, 0 * experts),
            "constant inputs": self.rows_of(0 * load + SIZES, 0 * experts + SIZES[:, None]),
            "duplicate experts": self.rows_of(load, experts[:, :, [0] * len(EXPERTS)]),
            "NaN for unobserved load": self.rows_of(np.where(unobserved, np.nan, load), experts),
            "NaN for sleeping experts": self.rows_of(load, experts, asleep),
        }

    def rows_of(
        self, load: Array, experts: Array, asleep: Any = False, delay: int = DAY
    ) -> SampleRows:
        """Hourly rows under a fixed delay, with the variables and the past that it asks for."""
        steps, forecast = len(load), experts.mean(axis=2)
        asleep = np.broadcast_to(asleep, experts.shape)
        past = {"errors": np.nan_to_num(load - forecast), "means": forecast}
        every = RowBlock(
            filled=experts,
            asleep=asleep,
            quantiles=self._offered(load, np.where(asleep, np.nan, experts)),
            forecast=forecast,
            variables=self._variables(np.where(np.isnan(load), forecast, load)),
            slots=np.arange(steps) % DAY,
            leads=np.full(steps, float(delay)),
            steps_ahead=np.full(steps, delay),
            cutoffs=np.arange(-steps, 0) - delay,
            past={"errors": past["errors"][:TRAINING]},
            look_back={},
        )
        training = Training(
            rows=attrs.evolve(every[:TRAINING], cutoffs=every.cutoffs[-TRAINING:]),
            y=load[:TRAINING],
            usable=np.ones(TRAINING, dtype=bool),
            step_seconds=HOUR,
            day=DAY,
            window=DAY,
            season=WEEK,
            short_lag=DAY,
            seasonal_lag=WEEK,
            rows_per_day=DAY,
            scheduled=False,
            intervals=(90.0,),
            quantiles=tuple(LEVELS[1:-1].tolist()),
        )
        look_back, kept = self._look_back(training), {}
        for name, count in look_back.items():
            blank = np.full((delay + count, HIERARCHY.size), BEFORE_ANY_STEP[name])
            kept[name] = np.concatenate([blank, past[name]])[TRAINING:]
        rows = attrs.evolve(every[TRAINING:], past=kept, look_back=look_back)
        return SampleRows(training, rows, load[TRAINING:])

    def start(self, probe: Probe, sample: SampleRows) -> Fitted:
        more = {"levels": LEVELS} if self.component.entry.kind == "distribution" else {}
        scale = sample.training.scale()
        result = probe.call("start", HIERARCHY, experts=list(EXPERTS), scale=scale, **more)
        state = expect_dict(result, "start")
        if self.component.capabilities.prepare:
            probe.change("prepare", state, training=sample.training)
        return state

    def open_saved(self, loaded: Fitted, sample: SampleRows) -> None:
        if self.component.capabilities.check_state:
            self.probe.call("check_state", loaded, HIERARCHY.size, len(EXPERTS))

    def in_a_study(self) -> None:
        reach = max((variable.least_reach(2 * DAY) for variable in self.asked.values()), default=0)
        expect_backtest_day_by_day(self.component, self.sources(), reach)

    @cached_property
    def _ordinary(self) -> SampleRows:
        return self.rows_of(*made_up())

    def _variables(self, load: Array) -> dict[str, Array]:
        """The rows are the last steps of the made-up study. Before them, the load repeats."""
        if not self.asked:
            return {}
        sources, places = self.sources(), np.arange(-TIMELINE.training, 0) % len(load)
        tables = [self.table(sources | {LOAD: values[places]}) for values in load.T]
        return {
            name: np.column_stack([table[name][-len(load) :] for table in tables])
            for name in self.asked
        }

    def _offered(self, load: Array, experts: Array) -> Array:
        """The experts' own quantiles, for a component that reads them. Only the first has any."""
        if not self.component.capabilities.reads_quantiles:
            return np.empty((*experts.shape, 0))
        offsets = np.nanquantile(load - experts[:, :, 0], LEVELS, axis=0).T
        quantiles = np.full((*experts.shape, len(LEVELS)), np.nan)
        quantiles[:, :, 0] = experts[:, :, :1] + offsets
        return quantiles

    def _look_back(self, training: Training) -> dict[str, int]:
        if not self.component.capabilities.look_back:
            return {}
        asked = expect_dict(self.probe.call("look_back", training=training), "look_back")
        if not all(name in BEFORE_ANY_STEP and steps >= 1 for name, steps in asked.items()):
            raise ConformanceError(
                f"look_back() returned {asked}. Ask for a step or more of "
                f"{listing(BEFORE_ANY_STEP)}."
            )
        return {name: int(steps) for name, steps in asked.items()}
