"""Calling a component's methods, and judging what comes back."""

import copy
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from hplug_core.plugins.component import describe
from hplug_core.protocols import Array

NEEDS_HYPOTHESIS = (
    'needs hypothesis: run `pip install "./hplug_core[check]"` in a checkout of hplug'
)
ROUNDING = 1e-7
"""How far, relatively, two ways of computing one result may differ."""


class ConformanceError(AssertionError):
    """A component breaks its protocol. The message says what to mend."""


@attrs.frozen
class Probe:
    """Hands a component copies of its inputs, so that one fault does not show up as another."""

    instance: Any
    watch: bool = False
    """Object to a method that writes to its inputs."""
    read_only: bool = False

    def call(self, method: str, /, *held: Any, **inputs: Any) -> Any:
        """Call ``method(*held, *inputs.values())``. Only the inputs are copied."""
        lent = copy.deepcopy(inputs)
        for value in lent.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = not self.read_only
        try:
            result = getattr(self.instance, method)(*held, *lent.values())
        except Exception as error:
            shapes = [
                f"{name} {value.shape}"
                for name, value in inputs.items()
                if isinstance(value, np.ndarray)
            ]
            given = f", given {', '.join(shapes)}" if shapes else ""
            raise ConformanceError(f"{method}() raised {describe(error)}{given}.") from error
        for name in inputs:
            if self.watch and not identical(lent[name], inputs[name]):
                raise ConformanceError(
                    f"{method}() changed its argument {name}, which others use too. Work on a copy."
                )
        return result

    def change(self, method: str, state: Any, /, *held: Any, **inputs: Any) -> None:
        """Call a method that must change the state in place."""
        result = self.call(method, state, *held, **inputs)
        if result is not None and result is not state:
            raise ConformanceError(
                f"{method}() returned {type(result).__name__}, which the loop ignores. "
                "Change the state in place."
            )


def identical(first: Any, second: Any) -> bool:
    """Whether two arrays, or nests of them, hold the same values."""
    if attrs.has(type(first)) and type(first) is type(second):
        first, second = attrs.asdict(first, recurse=False), attrs.asdict(second, recurse=False)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return list(first) == list(second) and all(
            identical(first[key], second[key]) for key in first
        )
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(identical, first, second))
    first, second = np.asarray(first), np.asarray(second)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def expect_dict(result: object, method: str) -> dict[str, Any]:
    if not isinstance(result, dict):
        raise ConformanceError(
            f"{method}() returned {type(result).__name__}. Return a dict, even an empty one."
        )
    return result


def expect_array(result: Any, method: str, axes: str, shape: tuple[int, ...]) -> Array:
    """A copy of `result`, if it is an array of numbers with these axes."""
    if not isinstance(result, np.ndarray) or result.dtype.kind not in "iuf":
        kind = f"{result.dtype} values" if isinstance(result, np.ndarray) else type(result).__name__
        raise ConformanceError(f"{method}() returned {kind}. Return a NumPy array of numbers.")
    if result.shape != shape:
        raise ConformanceError(
            f"{method}() returned shape {result.shape}. Return {axes}, which here is {shape}."
        )
    return result.astype(np.float64)


def expect_close(actual: Any, expected: Any, fault: str, cure: str) -> None:
    """Insist that two results agree but for rounding."""
    if identical(actual, expected):
        return
    if np.shape(actual) != np.shape(expected) or np.asarray(expected).dtype.kind != "f":
        raise ConformanceError(f"{fault}. {cure}")
    gap = np.abs(actual - expected).max()
    if not gap <= ROUNDING * np.abs(expected).max() + 1e-12:
        raise ConformanceError(f"{fault}, by up to {gap:.3g}. {cure}")
