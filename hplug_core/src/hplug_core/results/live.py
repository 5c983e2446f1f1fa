"""What the page of a running forecaster shows, as plain data."""

from collections.abc import Callable
from typing import Any

import attrs
import pandas as pd

from hplug_core.plugins.extensions import Section
from hplug_core.time.duration import Duration


@attrs.frozen(eq=False, kw_only=True)
class Live:
    """The facts on a running forecaster's page, gathered from its state."""

    status: Any
    """The forecaster's `Status`."""
    alarms: list[str]
    sections: list[Section]
    notices: list[str]
    step: Duration
    end: pd.Timestamp
    """When the last reading ends."""
    days_ahead: int | None
    """That of the forecasts that are scored."""
    interval_levels: tuple[float, ...]
    weather: dict[str, str]
    node: str
    """The total, or else the first node."""
    levels: pd.DataFrame
    nodes: pd.DataFrame
    """Recent figures, and the backtest's in columns that start with ``backtest_``."""
    backtest: tuple[pd.Timestamp, pd.Timestamp] | None
    """Its first and last step so far."""
    days: pd.DataFrame
    """The daily ``wape`` and relative ``bias`` of `node`."""
    latest: pd.DataFrame | str
    """The rows of `node` in the latest forecast, or why there is none."""
    curves: Callable[[str], pd.DataFrame]
    """A node's recent load and forecasts, and then its latest forecast."""
    recorded: int
    """How many of the first nodes have the recent part."""
