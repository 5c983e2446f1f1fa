"""Recognized weather in its usual unit and on the load's clock, with what was assumed.

A state remembers each column's name and unit. Stated units can be mixed freely. If only one of two
files states a unit, the wind is refused, and so is humidity, cloud or radiation that was converted;
otherwise a notice says that they are assumed to agree. This holds between a state and its new
files, between weather and its forecasts, and within a glob.

With no stated unit, only kelvins are recognized from the values. A temperature that is too high for
°F and could be in tenths of a degree is refused. An `RH` that looks like rainfall is not taken for
humidity. Of NOAA's flagged values, `61s` is 61, `T` is 0, and `M` and `VRB` are missing.
"""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Header
from hplug_core.errors import REFIT, InputError
from hplug_core.files.job import Job
from hplug_core.files.records import ISSUED, TIME
from hplug_core.files.weather_names import AS_IS, QUANTITIES, Recognized, recognize
from hplug_core.meters.screening import looks_like_sentinel
from hplug_core.runtime.notices import notify

_BY_END = "radiation by its end\0"
"""Holds the radiation that is stamped by its interval's end, until all files are read."""
_HOTTEST_FAHRENHEIT = 135
_KELVINS = (210, 335)
_WIDEST_DAY = 25
"""Few days span more degrees than this, and most span more tenths."""
_USUAL_UNITS = {quantity.name: quantity.unit for quantity in QUANTITIES}


@attrs.define
class UsualWeather:
    """Adds to each table of one source the columns that models ask for by name."""

    job: Job
    moves_radiation: bool
    headers: dict[str, Header] = attrs.field(factory=dict)

    def add(
        self, part: pd.DataFrame, columns: Mapping[str, str], keys: list[str], ends: bool | None
    ) -> None:
        """`columns` has the unit in each one's cells, and `ends` is what the time column says.

        A column of plain numbers that has a usual name already keeps its values.
        """
        headers: dict[str, Header] = {}
        own_names = {column.lower() for column in columns}
        for column, unit_in_cells in columns.items():
            recognized = recognize(column)
            if recognized and not recognized.unit and unit_in_cells:
                recognized = recognize(f"{column} ({unit_in_cells})")
            if not recognized:
                continue
            name = recognized.quantity.name
            if name in own_names and name != column.lower():
                continue
            if name in headers:
                self.job.note(
                    f"the {name}", f'took the {name} from "{headers[name][0]}", not "{column}".'
                )
            elif (unit := self._add_column(part, column, recognized, keys, ends)) is not None:
                headers[name] = column, unit
        compare_headers(self.headers, headers, "an earlier file", "this one")
        self.headers = headers | self.headers

    def by_starts(self, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        """The joined tables, with each radiation at the start of its interval."""
        if _BY_END not in frame:
            return frame
        series = [*keys, ISSUED] if ISSUED in frame else keys
        moved = frame[[*series, TIME, _BY_END]].sort_values(TIME)
        times = moved[TIME].groupby([moved[key] for key in series] or np.zeros(len(moved)))
        # The nearer neighbour gives the interval's length, also beside a gap.
        gaps = pd.concat([times.diff(), -times.diff(-1)], axis=1)
        length = gaps.min(axis=1).fillna(pd.Timedelta(hours=1))
        # A day's radiation bears that day's date.
        moved[TIME] -= length.where(length <= pd.Timedelta(hours=12), pd.Timedelta(0))
        moved = moved.dropna(subset=_BY_END).drop_duplicates([*series, TIME])
        frame = frame.drop(columns=_BY_END).merge(moved, how="outer", on=[*series, TIME])
        radiation = frame.pop(_BY_END)
        return frame.assign(radiation=radiation.fillna(frame.get("radiation", np.nan)))

    def _add_column(
        self,
        part: pd.DataFrame,
        column: str,
        recognized: Recognized,
        keys: list[str],
        ends: bool | None,
    ) -> str | None:
        """Gives the unit, as in `Header`, or None if the column is not taken."""
        quantity, unit, conversion = recognized.quantity, recognized.unit, recognized.conversion
        name, values = quantity.name, part[column.lower()]
        topic, has_usual_name = f"the {name}", column.lower() == name
        plain = values[~looks_like_sentinel(values.to_numpy())].dropna()
        is_open = not (unit or has_usual_name)
        if conversion is None or (is_open and name == "humidity" and _is_like_rain(plain)):
            why = f'"{unit}" is no unit that converts to {quantity.unit}'
            self.job.note(
                topic,
                f'did not take "{column}" for {name}: {why if unit else "it is too often near 0"}. '
                f'To use it as it is, set rename = ["{column}={name}"].',
            )
            return None

        if is_open and name == "temperature" and plain.quantile(0.9) > _HOTTEST_FAHRENHEIT:
            _require_kelvins(column, plain, part.loc[plain.index], keys)
            unit, conversion = "K", (1.0, -273.15)
            text = "in kelvins by its values, to give °C."
        elif not unit:
            text = f"assumed to be in {quantity.unit}."
            low, high = quantity.usual
            is_unusual = (largest := plain.max()) and (largest < low or largest > high)
            if is_unusual:
                text += f" It goes up to {largest:.4g}, which is unusual."
            if is_unusual or name == "wind":
                other = "J/m²/h" if name == "radiation" and largest > high else quantity.other_unit
                other += " ending" if name == "radiation" and recognized.ends else ""
                text += (
                    " To convert it, state its unit: "
                    f'rename = ["{column}={name} ({other})"], for instance.'
                )
        elif conversion == AS_IS:
            unit, text = quantity.unit, f"in {quantity.unit}."
        else:
            text = f"converted from {unit} to {quantity.unit}."

        target = name
        if name == "radiation" and self.moves_radiation:
            ends = ends if recognized.ends is None else recognized.ends
            target = _BY_END if ends else name
            said, other = ("end", "starting") if ends else ("start", "ending")
            text += f" Each time is taken as the {said} of the interval that it averages."
            is_stated = column.lower().endswith(("starting)", "ending)"))
            if not is_stated:
                renamed = f"{column}={name} ({unit or quantity.unit} {other})"
                text += f' If not, set rename = ["{renamed}"].'
            if ends and has_usual_name:
                part[name] = np.nan
        part[target] = values * conversion[0] + conversion[1]
        # No values would show a wrong unit of wind, or a wrong clock of radiation.
        if unit or not has_usual_name or name in ("wind", "radiation"):
            self.job.note(topic, f'read "{column}" as {name}, {text}')
        return unit


def compare_headers(
    first: Mapping[str, Header], second: Mapping[str, Header], of_first: str, of_second: str
) -> None:
    """Refuse to mix weather of a known unit with weather that may well be in another.

    The screen finds a change in the unit of temperature from its values.
    """
    for name in sorted(first.keys() & second.keys()):
        (column, unit), (other_column, other_unit) = first[name], second[name]
        if (unit and other_unit) or (column.lower(), unit) == (other_column.lower(), other_unit):
            continue
        bare, stated = (other_column if unit else column), unit or other_unit
        both = (
            f'The {name} is "{column}" in {of_first} and "{other_column}" in {of_second}, and '
            f'"{bare}" states no unit'
        )
        is_doubtful = name == "wind" or (name != "temperature" and stated != _USUAL_UNITS[name])
        if stated and is_doubtful:
            raise InputError(
                f'{both}. State it, as in rename = ["{bare}={name} ({stated})"], where that file '
                f"is read: for the training weather, {REFIT} reads it anew with --set "
                "data.weather=FILE. If the two share a "
                f'unit, rename = ["{other_column}={column}"] will do.'
            )
        notify(f"{both}. They are assumed to agree.")


def _is_like_rain(values: "pd.Series[float]") -> bool:
    """Some services call rainfall RH, and air is never quite dry."""
    return bool(values.min() <= 0 and values.median() < 30 and values.max() > 1.5)


def _require_kelvins(
    column: str, values: "pd.Series[float]", rows: pd.DataFrame, keys: list[str]
) -> None:
    """Refuse a temperature that could as well be in tenths of a degree.

    Tenths move in whole steps, and far within a day. Whole degrees Celsius, in kelvins, end in .15.
    """
    days = values.groupby([rows[TIME].dt.floor("D"), *(rows[key] for key in keys)])
    fractions = set((values % 1).round(2))
    if (
        values.between(*_KELVINS).mean() < 0.98
        or (days.max() - days.min()).median() > _WIDEST_DAY
        or (len(fractions) == 1 and fractions != {0.15})
    ):
        raise InputError(
            f'"{column}" goes up to {values.max():.4g}, and its values do not settle its unit. '
            f'State it: rename = ["{column}=temperature (0.1 °C)"] for tenths of a degree, or '
            f'["{column}=temperature (K)"].'
        )
