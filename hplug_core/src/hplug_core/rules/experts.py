"""Checking and aligning the pandas objects given to `mix` and the oracles."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hplug_core.errors import InputError, listing
from hplug_core.frames import as_pandas, is_frame


def aligned(experts: pd.DataFrame, y: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
    """Both in float64 on the experts' sorted index, with NaN where `y` has no such label."""
    experts = _indexed(experts)
    if not isinstance(y := _along(y, experts), pd.Series):
        raise InputError(f"y must be a pandas Series, not {type(y).__name__}.")
    experts = numeric(experts, "experts")
    return experts, targets_for(experts, y.to_frame("y")).iloc[:, 0]


def confidences(
    experts: pd.DataFrame, awake: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The experts with NaN, and `awake` with 0, wherever either has an expert sleep."""
    if awake is None:
        return experts, experts.notna().astype(np.float64)
    awake = numeric(awake, "awake")
    if unmatched := [name for name in awake.columns if name not in experts.columns]:
        raise InputError(
            f"awake has {listing(unmatched)}, unlike experts. Name its columns as theirs."
        )
    awake = awake.reindex(experts.index).reindex(columns=experts.columns, fill_value=1.0)
    awake = awake.where(experts.notna(), 0.0)
    if wrong := list(awake.columns[~((awake >= 0) & (awake <= 1)).all().to_numpy()]):
        raise InputError(
            f"awake must give a number from 0 to 1 for every row of experts, unlike its "
            f"{listing(wrong)}."
        )
    return experts.where(awake > 0), awake


def extended(
    experts: pd.DataFrame,
    y: pd.Series,
    awake: pd.DataFrame,
    new_experts: pd.DataFrame | None,
    new_y: pd.Series | None,
    new_awake: pd.DataFrame | None,
) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """Add rows. New experts replace those of a row with no `y`, and a new `y` replaces the old."""
    if new_experts is not None:
        new_experts = _indexed(new_experts)
        new_y = _along(new_y, new_experts)
        new_experts, new_awake = confidences(_like(experts, new_experts), new_awake)
        seen = new_experts.index.intersection(y.dropna().index)
        # Rows that were numbered from 0 again would otherwise overwrite the past unnoticed.
        if not np.array_equal(new_experts.loc[seen], experts.loc[seen], equal_nan=True):
            raise InputError(
                "experts changes rows that have been observed. Give new rows labels of their own, "
                "or mix again from the start."
            )
        kept = ~experts.index.isin(new_experts.index)
        experts = pd.concat([experts[kept], new_experts]).sort_index()
        awake = pd.concat([awake[kept], new_awake]).sort_index()
        y = y.reindex(experts.index)
    elif new_awake is not None:
        raise InputError("awake belongs to rows of experts. Give both.")
    if new_y is not None:
        y = aligned(experts, new_y)[1].fillna(y)
    return experts, y, awake


def _like(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """New rows of experts, with the old ones' order of columns and time zone."""
    new = numeric(new, "experts")
    if unmatched := list(old.columns.symmetric_difference(new.columns, sort=False)):
        raise InputError(
            f"The new rows and the old must have the same experts, but only one has "
            f"{listing(unmatched)}. Use NaN for an expert that sleeps."
        )
    try:
        sorted([old.index[-1], new.index[0]])
    except TypeError:
        raise InputError(
            f"The new rows start at {new.index[0]!r}, and the old end at {old.index[-1]!r}. "
            "Give both the same kind of index."
        ) from None
    if zone := getattr(old.index, "tz", None):
        new = new.tz_convert(zone)
    return new[old.columns].rename_axis(old.index.names)


def _indexed(table: Any) -> Any:
    """Polars and Arrow have no index, so a lone column of times stands for one."""
    if (frame := as_pandas(table)) is table:
        return table
    times = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    return frame.set_index(times[0]) if len(times) == 1 else frame


def _along(y: Any, experts: Any) -> Any:
    """A column of Polars or Arrow goes with the rows of the experts by position."""
    is_column = hasattr(y, "__arrow_c_stream__") or isinstance(y, pa.Array)
    if not is_column or isinstance(y, pd.Series) or is_frame(y) or not is_frame(experts):
        return y
    if len(y) != len(experts):
        raise InputError(f"y has no index, so it needs {len(experts):,} rows, as experts has.")
    return pd.Series(np.asarray(y), experts.index)


def targets_for(forecasts: pd.DataFrame, y: pd.DataFrame) -> pd.DataFrame:
    y = numeric(y, "y")
    if not forecasts.index.isin(y.index).any():
        raise InputError(
            f"y shares no index label with the forecasts: it starts at {y.index[0]!r}, and they "
            f"start at {forecasts.index[0]!r}. Give both the same kind of index."
        )
    return y.reindex(forecasts.index)


def numeric(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table in float64, sorted by its index."""
    if not isinstance(table := _indexed(table), pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(table).__name__}.")
    if table.empty:
        raise InputError(f"{name} is empty. Give at least one row and one column.")
    for labels, what in (table.index, "index labels"), (table.columns, "columns"):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise InputError(f"{name} repeats the {what} {repeated}. Keep one of each.")
    if text := [key for key, kind in table.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(
            f"{name} must hold numbers, unlike {listing(text)}. "
            "Convert or drop these columns, or move them to the index."
        )
    table = table.astype(np.float64).sort_index()
    if infinite := list(table.columns[np.isinf(table.to_numpy()).any(axis=0)]):
        raise InputError(f"{name} has infinite values in {listing(infinite)}. Use NaN for none.")
    return table
