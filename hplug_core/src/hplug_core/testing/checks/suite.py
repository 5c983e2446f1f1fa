"""The checks that the protocols share. Each protocol says how its components learn and answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hplug_core.errors import InputError, listing
from hplug_core.plugins.component import Component
from hplug_core.plugins.parameters import construct, parameters_of
from hplug_core.protocols import Indices
from hplug_core.runtime.archive import NotPlainError, through_archive
from hplug_core.testing.checks.probe import ConformanceError, Probe, expect_close, identical


class Remark(NamedTuple):
    """What a check that passes may return. Of several settings', the most severe is shown."""

    severity: float
    text: str


class Checks:
    """The checks of one component. Each is the method of its name, with ``_`` for ``-``."""

    checks: ClassVar[Mapping[str, str | None]]
    """Each check, and the earlier one that must pass for its verdict to mean anything."""
    at_any_setting: ClassVar[tuple[str, ...]] = ()
    """The checks that one setting may pass for all, since calibration would choose it."""
    at_first_setting: ClassVar[tuple[str, ...]] = ()
    """The slow checks, which run only with the parameters as given."""

    def __init__(self, component: Component[Any]) -> None:
        self.component = component
        self.probe = Probe(component.instance)


class Suite(Checks, ABC):
    """The checks of a component that learns."""

    results: ClassVar[str]
    """What messages call the component's answers."""
    memory: ClassVar[str]
    """What messages call the place for all that it learns."""

    @abstractmethod
    def sample(self, seed: int = 0) -> Any:
        """Ordinary inputs, which differ from seed to seed."""

    @abstractmethod
    def awkward(self) -> Mapping[str, Any]:
        """Inputs that real data can produce, by what messages call them."""

    def learn(self, probe: Probe, sample: Any) -> Any:
        """What the component learns from the sample's first part, if it keeps anything."""

    @abstractmethod
    def answer(self, probe: Probe, learned: Any, sample: Any) -> Any:
        """Its results on the rest, as an array, once their shape has been checked."""

    def run(self, probe: Probe, sample: Any) -> Any:
        return self.answer(probe, self.learn(probe, sample), sample)

    def exercise(self, probe: Probe, sample: Any) -> list[Any]:
        """The results of every method, the optional ones included."""
        return [self.run(probe, sample)]

    def open_saved(self, loaded: Any, sample: Any) -> None:
        """Call the optional methods that vet what was learned when a state is opened."""

    @cached_property
    def expected(self) -> Any:
        return self.run(self.probe, self.sample())

    def shapes(self) -> None:
        self.exercise(self.probe, self.sample())

    def finite(self) -> None:
        for name, sample in {"ordinary inputs": self.sample(), **self.awkward()}.items():
            with during(name):
                if not all(np.isfinite(part).all() for part in self.exercise(self.probe, sample)):
                    raise ConformanceError(
                        f"the {self.results} hold NaN or infinity. "
                        "Guard each division, root, logarithm and exponential."
                    )

    def inputs_untouched(self) -> None:
        self.exercise(Probe(self.probe.instance, watch=True), self.sample())

    def repeatable(self) -> None:
        runs = [self.exercise(self.probe, self.sample()) for _ in range(2)]
        for first, second in zip(*runs, strict=True):
            expect_close(
                second,
                first,
                f"the same inputs gave different {self.results} a second time",
                "Draw random numbers from np.random.default_rng(seed), with seed a parameter, and "
                "keep nothing from one call to the next.",
            )

    def stateless(self) -> None:
        expected, learned = self.expected, self.learn(self.probe, self.sample())
        self.run(self.probe, self.sample(seed=1))
        expect_close(
            self.answer(self.probe, learned, self.sample()),
            expected,
            f"work on other data in between changed the {self.results}",
            f"One instance serves many nodes and runs: keep all that it learns in {self.memory}, "
            "in arrays of its own, and nothing on self.",
        )

    def save_and_load(self) -> None:
        learned = self.learn(self.probe, self.sample())
        loaded = _through_archive(learned, self.memory)
        with during("what it had just learned and saved"):
            self.open_saved(loaded, self.sample())
        expect_close(
            self.answer(self.probe, loaded, self.sample()),
            self.expected,
            f"saving and loading {self.memory} changed the {self.results}",
            "Each array comes back as a copy of its own, and any other object as bytes.",
        )

    def parameters(self) -> None:
        factory, held = self.component.entry.factory, self.component.parameters
        cure = "Keep each argument unchanged, in an attribute of its name, as a dataclass does."
        if lost := [name for name in parameters_of(factory) if name not in held]:
            raise ConformanceError(f"the instance has no attribute {listing(lost)}. {cure}")
        saved = _through_archive(held, "the parameters")
        try:
            twin: Any = construct(factory, through_archive(saved), "it")
        except InputError as error:
            raise ConformanceError(
                f"the class refuses its own parameters: {error} Mend the annotation or the default."
            ) from None
        again = _through_archive(Component(self.component.entry, twin).parameters, "the parameters")
        if changed := [name for name in saved if not identical(again.get(name), saved[name])]:
            raise ConformanceError(f"rebuilding the instance changed {listing(changed)}. {cure}")
        expect_close(
            self.run(Probe(twin), self.sample()),
            self.expected,
            f"an instance rebuilt from the parameters gave different {self.results}",
            "Make each setting an argument of the class.",
        )


class RowwiseSuite(Suite):
    """The checks of generators and reconcilers, which answer each row from that row alone."""

    results = "forecasts"
    memory = "the dict from fit()"

    @abstractmethod
    def asking(self, sample: Any, rows: Indices) -> Any:
        """The sample with only these of its rows to answer."""

    def no_look_ahead(self) -> None:
        sample, steps = self.sample(), len(self.expected)
        fitted = self.learn(self.probe, sample)
        parts = {
            "the later rows left out": np.arange(steps // 2),
            "the earlier rows left out": np.arange(steps // 2, steps),
            "every other row left out": np.arange(0, steps, 2),
            "one row alone": np.array([steps // 3]),
        }
        for name, rows in parts.items():
            with during(name):
                expect_close(
                    self.answer(self.probe, fitted, self.asking(sample, rows)),
                    self.expected[rows],
                    "a row's forecast changed",
                    "Use that row alone, since the others hold the future or are absent in daily "
                    "use. Learn means and scales in fit().",
                )


@contextmanager
def during(situation: str) -> Iterator[None]:
    """Say which inputs a failure came from."""
    try:
        yield
    except ConformanceError as error:
        raise ConformanceError(f"with {situation}, {error}") from error.__cause__


def _through_archive(content: Any, what: str) -> Any:
    try:
        return through_archive(content)
    except (NotPlainError, InputError) as error:
        raise ConformanceError(
            f"{what} cannot be saved: {str(error).rstrip('.')}. Hold plain data only."
        ) from None
