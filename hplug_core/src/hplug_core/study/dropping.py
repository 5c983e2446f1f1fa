"""The paper's two rules for dropping meters. Both are off by default: they change the total."""

import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.files.load.aligned import Aligned
from hplug_core.runtime.notices import notify
from hplug_core.study.tables import Cleaning


def drop_meters(
    attributes: pd.DataFrame, source: Aligned, training: int, cleaning: Cleaning
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The attributes of the meters that stay, and the others' ids by the key that dropped them."""
    dropped = {}

    def drop(key: str, bad: np.ndarray, reason: str) -> pd.DataFrame:
        if ids := list(attributes.index[bad]):
            dropped[key] = ids
            notify(f"Dropped {counted(len(ids), 'meter')} {reason}: {listing(ids)}.")
        if bad.all():
            raise InputError(f"[cleaning] {key} drops every meter.")
        return attributes[~bad]

    if (most := cleaning.max_missing) is not None:
        gaps = source.gaps(training)
        attributes = drop("max_missing", gaps > most, f"with over {most} gaps in training")
    for name, least in cleaning.min_group.items():
        if name not in attributes:
            hint = suggestion(name, attributes.columns)
            raise InputError(f'[cleaning] min_group names no attribute "{name}". {hint}')
        sizes = attributes.groupby(name)[name].transform("size").to_numpy()
        attributes = drop(f"min_group.{name}", sizes < least, f"in a {name} of fewer than {least}")
    return attributes, dropped
