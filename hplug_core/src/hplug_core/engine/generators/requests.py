"""Asking the generators for their variables, and checking that the study can supply them."""

from typing import Any

import attrs

from hplug_core.conditions.variables import Variable
from hplug_core.engine.generators.fitting import LEAST_ROWS
from hplug_core.errors import InputError, PluginError
from hplug_core.plugins.component import Component
from hplug_core.plugins.discovery import is_sequence_generator
from hplug_core.plugins.registry import TABLES
from hplug_core.protocols import Setting
from hplug_core.time.lanes import Band
from hplug_core.time.timeline import Timeline

Variables = list[dict[str, Variable]]
"""What each of some generators has asked for, by name."""


class ShortHistoryError(InputError):
    """The training period is too short for a variable that a component asks for."""


@attrs.frozen
class Requests:
    """The variables that the generators ask for. They depend on the lead, and so on the band."""

    by_band: dict[Band, Variables]
    of_sequences: Variables
    for_stages: dict[Band, dict[str, Variable]]
    """Those of the rules, the feature map and the quantile learners, all together."""
    far: Variables = attrs.field(factory=list)
    """Those of the far lane's models, if there is one."""

    @property
    def variables(self) -> list[Variable]:
        groups = (*self.by_band.values(), self.of_sequences, self.for_stages.values(), self.far)
        return [variable for group in groups for named in group for variable in named.values()]


def request_variables(
    generator: Component[Any], setting: Setting, timeline: Timeline
) -> dict[str, Variable]:
    with generator.blamed() as instance:
        names = instance.variables(setting)
    entry = generator.entry
    needs_some = entry.kind == "features" and not is_sequence_generator(entry.factory)
    may_be_empty = names is not None and not needs_some
    is_list = not isinstance(names, str) and (names or may_be_empty)
    if not (is_list and all(isinstance(name, str) for name in names)):
        raise PluginError(
            f"The {generator.entry} must name its variables in a list, not {names!r}."
        )
    variables, step = {}, timeline.grid.step
    least_to_learn = max(2 * timeline.calendar.slots, LEAST_ROWS)
    for name in names:
        asked = f'{TABLES[entry.kind]} "{entry.name}" asks for "{name}", but'
        try:
            variables[name] = Variable.parse(name, setting, timeline)
        except InputError as error:
            raise InputError(f"{asked} {error}") from None
        needed = variables[name].least_reach(timeline.delay) + least_to_learn
        if timeline.training < needed:
            raise ShortHistoryError(
                f"{asked} the history is too short: that needs {step * needed} of training, and "
                f"[periods] train gives {step * timeline.training}."
            )
    return variables
