"""Groups of meters that share their attributes."""

import json
from collections.abc import Sequence

import attrs

from hplug_core import InputError, Population, suggestion


@attrs.frozen
class Qualitative:
    """Groups by one attribute, or by the combination of several. Blanks form a group."""

    by: tuple[str, ...] = attrs.field(
        validator=[attrs.validators.instance_of((tuple, list)), attrs.validators.min_len(1)]
    )
    """Columns of the meters table. ``"meter"`` makes each meter a group."""

    @property
    def name(self) -> str:
        return "+".join(self.by)

    def segment(self, population: Population) -> Sequence[str]:
        columns = [population.attributes[_column(name, population)] for name in self.by]
        if len(columns) == 1:
            return list(columns[0])
        return ["+".join(map(_quoted, values)) for values in zip(*columns, strict=True)]


def _column(name: str, population: Population) -> str:
    """The column of this name, or else the only one that differs from it in case or padding."""
    if name in population.attributes:
        return name
    wanted = name.strip().casefold()
    close = [column for column in population.attributes if column.strip().casefold() == wanted]
    if len(close) != 1:
        raise InputError(
            f'"qualitative" groups by "{name}", which is not a column of the meters '
            f"table. {suggestion(name, population.attributes)}"
        )
    return close[0]


def _quoted(value: str) -> str:
    """Keep ("a+b", "c") apart from ("a", "b+c")."""
    return json.dumps(value, ensure_ascii=False) if "+" in value or '"' in value else value
