"""What a comparison of variants found."""

import json
from functools import cached_property
from typing import Any

import attrs
import pandas as pd

from hplug_core.errors import counted
from hplug_core.forecasts.outputs import STRATEGIES

LEVELS = ("all", "total", "leaves")


@attrs.frozen(eq=False, repr=False)
class Ranking:
    """The scores of every variant as pandas objects."""

    variants: pd.DataFrame
    """One row per variant: its name, and the value of each key that any variant sets."""
    scores: pd.DataFrame
    """Each variant's `Backtest.scores`, with tests of the gains, for every level."""
    studies: dict[str, dict[str, Any]]
    """Each variant's study, with every default written out."""
    weather_used: tuple[str, ...]
    notices: list[str] = attrs.field(factory=list)

    def __repr__(self) -> str:
        return f"<Comparison of {counted(len(self.variants), 'variant')}>"

    @cached_property
    def table(self) -> pd.DataFrame:
        """For all nodes, the total and the leaves: each variant's error under each strategy.

        The gains and their p-values are the final forecast's, on the variant's own benchmark and
        on the first variant's final forecast. Errors are comparable within a ``group`` only.
        """
        keys = ["variant", "level"]
        final = self.scores[self.scores["strategy"] == "forecast"]
        final = pd.concat([final[final["level"] == level] for level in LEVELS]).set_index(keys)
        errors = self.scores.pivot(index=keys, columns="strategy", values="error")
        tests = final[["gain", "p_value", "gain_on_first", "p_on_first"]]
        return final[["nodes", "group"]].join(errors[list(STRATEGIES)]).join(tests).reset_index()

    @cached_property
    def differences(self) -> pd.DataFrame:
        """One row per variant, and a column for each resolved key in which any two differ.

        Values are text. One is empty where the variant has no such key.
        """
        studies = [_dotted(study) for study in self.studies.values()]
        columns = {"variant": list(self.studies)}
        for key in dict.fromkeys(key for study in studies for key in study):
            values = [_as_text(study[key]) if key in study else "" for study in studies]
            if len(set(values)) > 1:
                columns[key] = values
        return pd.DataFrame(columns)

    @property
    def comparable_levels(self) -> list[str]:
        """Those levels of `table` at which all variants are scored on the same observations."""
        first = self.table.loc[self.table["group"] == 1, "level"].value_counts()
        return [level for level in LEVELS if first.get(level) == len(self.variants)]


def _dotted(study: dict[str, Any]) -> dict[str, Any]:
    """A resolved study by keys such as ``method.refit``."""
    keys: dict[str, Any] = {}
    for name, table in study.items():
        if isinstance(table, dict):
            keys |= {f"{name}.{key}": value for key, value in table.items()}
        else:
            keys[name] = table
    return keys


def _as_text(value: Any) -> str:
    """Unrounded, so that no difference is hidden."""
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
