"""What if the weather or a covariate were different?"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import pandas as pd

from hplug_core import Extension, Forecaster, InputError, Inputs, Issue, muted, notify, suggestion
from hplug_operations.tables import ROLES, number_in

_CHANGE = re.compile(r"(?P<name>.+?)\s*(?P<how>:=|\*=|=)\s*(?P<value>.+)")
_NEXT_CHANGE = re.compile(r",(?=[^,=]+=)")


class Scenario(Extension):
    """Forecasts under changed conditions, with the ``difference`` from the real forecast.

    ``temperature=-3`` shifts a variable, ``price*=2`` scales it, ``price:=40`` replaces it, and
    ``weather=FILE`` replaces a whole table. In Python, a mapping gives shifts, or such tables.
    """

    order = 20

    def __init__(self, scenario: str | Sequence[str] | Mapping[str, Any] | None = ()) -> None:
        self._changes = _parsed(scenario or ())

    def issue(
        self, forecaster: Forecaster, inputs: Inputs, make: Callable[[Inputs], Issue]
    ) -> Issue:
        real = make(inputs)
        if not self._changes:
            return real
        changed = real.used
        for name, how, value in sorted(self._changes, key=lambda change: change[0] not in ROLES):
            if name in ROLES:
                with muted():
                    table = getattr(forecaster.read_conditions(**{name: value}), name)
                if table is None:
                    raise InputError(f"None of this state's models uses {name}.")
                changed = attrs.evolve(changed, **{name: table})
            else:
                changed = _with_variable(changed, name, how, number_in(value, f"--scenario {name}"))
        issue, unchanged = make(_under(inputs, changed)), real
        if _ends_sooner(inputs, real.used):
            # Earlier years may have stood in, one by one. The scenario changes their mean, so it is
            # compared with the forecast from that mean.
            with muted():
                unchanged = make(_under(inputs, real.used))
        label = ", ".join(_label(*change) for change in self._changes)
        if issue.forecasts["forecast"].equals(unchanged.forecasts["forecast"]):
            notify(
                f"The scenario {label} changes nothing. Models read a covariate at the coming "
                "steps only if [data] known_ahead names it."
            )

        def marked(table: pd.DataFrame, name: str) -> pd.DataFrame:
            difference = table["forecast"] - getattr(unchanged, name)["forecast"]
            return table.assign(scenario=label, difference=difference)

        return issue.edited(
            forecasts=lambda table: marked(table, "forecasts"),
            daily=lambda table: marked(table, "daily"),
            weekly=lambda table: marked(table, "weekly"),
            monthly=lambda table: marked(table, "monthly"),
            paths=lambda table: table.assign(scenario=label),
            hypothetical=True,
        )


def _parsed(given: str | Sequence[str] | Mapping[str, Any]) -> list[tuple[str, str, Any]]:
    if isinstance(given, Mapping):
        return [(name.lower(), "=", value) for name, value in given.items()]
    changes = []
    for text in [given] if isinstance(given, str) else given:
        for part in _NEXT_CHANGE.split(text):
            if not (match := _CHANGE.fullmatch(part.strip())):
                raise InputError(
                    f'--scenario "{part}" must be a shift such as temperature=-3, a factor such as '
                    "price*=2, a value such as price:=40, or weather=FILE."
                )
            changes.append((match["name"].lower(), match["how"], match["value"]))
    return changes


def _with_variable(inputs: Inputs, name: str, how: str, number: float) -> Inputs:
    known: list[str] = []
    for role in ROLES:
        if (table := getattr(inputs, role)) is None:
            continue
        known += list(table.select_dtypes("float"))
        if name in known:
            values = {"=": table[name] + number, "*=": table[name] * number, ":=": number}[how]
            return attrs.evolve(inputs, **{role: table.assign(**{name: values})})
    hint = suggestion(name, known) if known else "They use no weather and no covariate."
    raise InputError(f'None of this state\'s models uses "{name}". {hint}')


def _ends_sooner(given: Inputs, used: Inputs) -> bool:
    """Whether the issue used weather past the end of that which it was given."""
    tables = [table for table in (given.weather, given.weather_forecasts) if table is not None]
    return used.weather is not None and not any(
        table.index.max() >= used.weather.index.max() for table in tables
    )


def _under(given: Inputs, conditions: Inputs) -> Inputs:
    """The given inputs, with this weather and these covariates at the issue's steps."""
    weather = _after(given.weather, conditions.weather)
    covariates = _after(given.covariates, conditions.covariates)
    return attrs.evolve(given, weather=weather, covariates=covariates)


def _after(given: pd.DataFrame | None, changed: pd.DataFrame | None) -> pd.DataFrame | None:
    """The changed table, after the given one's earlier rows, which a late feed needs."""
    if given is None or changed is None:
        return changed
    earlier = given.loc[given.index < changed.index.min(), given.columns.isin(changed.columns)]
    return pd.concat([earlier, changed]) if len(earlier) else changed


def _label(name: str, how: str, value: Any) -> str:
    return f"other {name}" if name in ROLES else f"{name}{how}{value}"
