"""Values that are not at hand: those still to be computed, and those on a cluster's workers."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs


class Call:
    """``function(*arguments)``, put off until its value is needed, and made wherever that is.

    An argument may itself be a `Call` or a `Held`. The function is then given its value.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments


@attrs.frozen(eq=False)
class Held:
    """A task's result, which stays on the workers. Dask spills it, and redoes it if it is lost."""

    key: str
    future: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs only the key, since Dask hands it the value."""
        return Held, (self.key, None)


def held_in(part: Any) -> list[Held]:
    """All that must be brought together to compute a call."""
    if isinstance(part, Call):
        return [held for argument in part.arguments for held in held_in(argument)]
    return [part] if isinstance(part, Held) else []


def compute(part: Any, held: Mapping[str, Any]) -> Any:
    """The value of a `Call`, of a `Held`, or of a plain value. `held` has values by their keys."""
    if isinstance(part, Call):
        return part.function(*(compute(argument, held) for argument in part.arguments))
    return held[part.key] if isinstance(part, Held) else part
