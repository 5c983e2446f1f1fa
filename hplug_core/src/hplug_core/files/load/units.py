"""The load's unit, as its headers or the study state it. No reading is ever converted."""

import re
from collections.abc import Collection, Sequence

from hplug_core.errors import listing
from hplug_core.files.job import Job

_UNIT = r"[kmgt](?:w|va|var)h?|wh"
_WORD = re.compile(rf"(?:(?<![A-Za-z\d])|(?<=[a-z])(?=[MGK]W))((?i:{_UNIT}))(?![A-Za-z\d])")
"""Also the end of a name such as LoadMW."""
_WATTS = re.compile(r"[(\[] ?(W) ?[)\]]|(?:power|load|demand)[ _](W)$", re.IGNORECASE)
"""Elsewhere, a lone W is more likely the west."""
_RATIO = re.compile(r" ?/(?! ?hh\b)")
"""kWh/m² is another quantity, but kWh/hh is the energy of each half hour."""
_POWER = re.compile(r"[kmgt]?(w|va|var)", re.IGNORECASE)
_ENERGY = re.compile(r"[kmgt]?(wh|vah|varh|j)|m[3³]|therms?", re.IGNORECASE)


def energy_unit(unit: str | None) -> str | None:
    """The unit of a day's energy: "MWh" for "MW", and "kWh" for "kWh". None if it is not known.

    Load is a power if that differs from its own unit. A step's energy is then the load times the
    step's hours.
    """
    if unit and _POWER.fullmatch(unit):
        return f"{unit}h"
    if unit and unit.endswith("/h"):
        return unit.removesuffix("/h")
    return unit if unit and _ENERGY.fullmatch(unit) else None


def units_of(headers: Sequence[str]) -> set[str]:
    """What the columns of readings state. Among several, "KW 12" is only a meter's name."""
    if len(headers) == 1:
        return {_unit_in(headers[0], must_end=False)} - {""}
    units = {_unit_in(header, must_end=True) for header in headers}
    return set() if "" in units else units


def _unit_in(header: str, must_end: bool) -> str:
    if _WATTS.search(header):
        return "W"
    match = _WORD.search(header)
    if not match or _RATIO.match(rest := header[match.end() :]) or (must_end and rest.strip(" )]")):
        return ""
    prefix, base, hours = map(str, re.findall(r"([kmgt]?)(var|va|w)(h?)", match[1].lower())[0])
    return (
        (prefix if prefix == "k" else prefix.upper())
        + (base if base == "var" else base.upper())
        + hours
    )


def settle_unit(stated: Collection[str], job: Job) -> str | None:
    """The unit of the load at the study's step, from the `stated` ones and the options."""
    options = job.options
    if len(stated) > 1:
        job.note(
            "units",
            f"its headers state the units {listing(sorted(stated))}, and the readings are added "
            "up as they are. Convert them to one unit.",
        )
    if len(stated) != 1:
        return options.unit
    (unit,) = stated
    is_energy = energy_unit(unit) == unit
    if options.resample == ("mean" if is_energy else "sum"):
        if options.unit is None:
            job.note(
                "units",
                f"the {options.resample} of readings in {unit} is no step's load in {unit}, so "
                f'results have no unit. Set resample = "{"sum" if is_energy else "mean"}".',
            )
        return options.unit
    if options.unit and options.unit.lower() != unit.lower():
        job.note(
            "units",
            f"its header says {unit}, but the load's unit is {options.unit}. Nothing is converted.",
        )
    return options.unit or unit
