"""An event's tables other than the readings: saving them, and laying one over another."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hplug_core import replacing

USED = ("weather", "covariates", "forecasts")
"""What an issue can have used."""
SERIES = ("weather", "weather_forecasts", "covariates", "forecasts")
WHOLE = ("holidays", "summing", "constraints")
"""Tables of which a new one replaces the old."""
_INDEX = "index of the table"


def write_frame(folder: Path, name: str, frame: pd.DataFrame | None) -> None:
    if frame is not None and len(frame):
        with replacing(folder / f"{name}.parquet") as draft:
            frame.to_parquet(draft)


def read_frame(folder: Path, name: str) -> pd.DataFrame | None:
    path = folder / f"{name}.parquet"
    return pd.read_parquet(path) if path.exists() else None


def times_of(frame: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(frame["ds"] if "unique_id" in frame and "ds" in frame else frame.index)


def keys_of(frame: pd.DataFrame) -> list[str]:
    """The columns that tell the rows of one time apart, such as the station and ``issued``."""
    return [str(name) for name in frame if frame[name].dtype.kind != "f"]


def overlaid(frames: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    """Each cell from the last of these tables that has a value for it."""
    whole = pd.concat([_keyed(frame, keys) for frame in frames])
    latest = whole.groupby(level=list(range(whole.index.nlevels)), observed=True).last()
    return _unkeyed(latest, frames[0])


def news_in(frame: pd.DataFrame, kept: pd.DataFrame, *, overrules: bool) -> pd.DataFrame:
    """The cells that `kept` lacks, and if the frame `overrules` it, those that differ too."""
    keys = keys_of(frame)
    if set(keys) != set(keys_of(kept)):
        return frame
    new = _keyed(frame, keys)
    old = _keyed(kept, keys).reindex(index=new.index, columns=new.columns)
    is_known = (old == new) if overrules else old.notna()
    return _unkeyed(new.mask(is_known).dropna(how="all"), frame)


def _keyed(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Only the numbers, under an index of the time and the keys."""
    plain = frame.astype({key: "str" for key in keys if frame[key].dtype.kind != "M"})
    plain.attrs = {}
    if isinstance(frame.index, pd.DatetimeIndex):
        plain, keys = plain.rename_axis(_INDEX).reset_index(), [_INDEX, *keys]
    return plain.set_index(keys).select_dtypes("float")


def _unkeyed(keyed: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    frame = keyed.reset_index()
    if _INDEX in frame:
        frame = frame.set_index(_INDEX)
        frame.index.name = like.index.name
    frame.attrs = like.attrs
    return frame
