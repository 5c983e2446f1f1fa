"""A built component, with the name and origin that its faults are reported under."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import attrs
import numpy as np

from hplug_core.errors import HplugError, PluginError
from hplug_core.plugins.capabilities import Capabilities
from hplug_core.plugins.parameters import parameters_of
from hplug_core.protocols import Array

Kind = Literal[
    "features",
    "aggregator",
    "feature-map",
    "reconciler",
    "distribution",
    "segmenter",
    "metric",
    "reader",
    "source",
]
T = TypeVar("T")


@attrs.frozen
class Entry:
    """A class that can be asked for by name."""

    kind: Kind
    name: str
    factory: type
    distribution: str
    version: str

    @cached_property
    def capabilities(self) -> Capabilities:
        """Those that the class has before it is built, such as its `grid`."""
        return Capabilities.of(self.factory)

    def __str__(self) -> str:
        return f'{self.kind} "{self.name}" (from {self.distribution})'


@attrs.frozen
class Component(Generic[T]):
    """A plugin's class, built with its parameters."""

    entry: Entry
    instance: T

    @cached_property
    def capabilities(self) -> Capabilities:
        with self.blamed():
            return Capabilities.of(self.instance)

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments that rebuild the instance."""
        names = parameters_of(self.entry.factory)
        return {key: getattr(self.instance, key) for key in names if hasattr(self.instance, key)}

    @property
    def table(self) -> dict[str, Any]:
        """The component as a study file would write it."""
        given = {key: value for key, value in self.parameters.items() if value is not None}
        return {"use": self.entry.name, **given}

    @contextmanager
    def blamed(self) -> Iterator[T]:
        """Lend the instance, and report anything it raises under the distribution's name."""
        try:
            yield self.instance
        except (HplugError, MemoryError):
            raise
        except Exception as error:
            raise PluginError(f"The {self.entry} failed: {describe(error)}") from error

    def shaped(self, result: Any, shape: tuple[int, ...], what: str) -> Array:
        """Insist that a result is an array of the right shape."""
        with self.blamed():
            values = np.asarray(result, dtype=np.float64)
        if values.shape != shape:
            raise PluginError(f"The {self.entry} gave {what} of shape {values.shape}, not {shape}.")
        return values

    def checked(self, result: Any, shape: tuple[int, ...], what: str) -> Array:
        """Insist that it is finite too."""
        values = self.shaped(result, shape, what)
        if not np.isfinite(values).all():
            raise PluginError(f"The {self.entry} gave {what} with NaN or infinite values.")
        return values


def describe(error: BaseException) -> str:
    """An exception in one line, with the place that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
