"""Which weather the forecasts that are scored had."""

from hplug_core.conditions.intake import Intake
from hplug_core.conditions.stations import WEATHER


def weather_sources(intake: Intake) -> dict[str, str]:
    """By column: "forecast", "past" (to the cutoff) or "observed" (in place of a forecast)."""
    kinds = dict.fromkeys(intake.past_only, "past") | dict.fromkeys(intake.weather_runs, "forecast")
    return {column: kinds.get(column, "observed") for column in intake.columns(WEATHER)}
