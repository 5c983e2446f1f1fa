"""US balancing authorities, from form 930 of the Energy Information Administration."""

import pandas as pd

from hplug_bench.datasets.downloads import Originals
from hplug_bench.datasets.tables import (
    HOUR,
    DataSet,
    Tables,
    day_before_at_eight,
    load_table,
    long_table,
)

WEST = ["AVA", "BPAT", "CISO", "GCPD", "IPCO", "NEVP", "PACW", "PGE", "SCL", "TIDC", "TPWR"]


def read_authority(originals: Originals, name: str) -> pd.DataFrame:
    """The columns ``load`` and ``operator`` in MW, by the start of the hour in UTC.

    What the screening rejected is a gap: its imputed values are not readings.
    """
    path = originals.at(f"data/release_2020_Oct/balancing_authorities/{name}.csv")
    rows = pd.read_csv(path, na_values=["MISSING", "EMPTY"])
    ends = pd.DatetimeIndex(rows["date_time"], tz="UTC", name="timestamp")
    rows = rows.set_axis((ends - HOUR).as_unit("us"))
    forecast = rows["forecast demand (MW)"].astype(float)
    load = rows["raw demand (MW)"].astype(float).where(rows["category"] == "OKAY")
    return pd.DataFrame({"load": load, "operator": forecast.where(forecast > 0)})


def _west(originals: Originals) -> Tables:
    authorities = {name: read_authority(originals, name) for name in WEST}
    both = pd.concat(authorities, axis=1).swaplevel(axis=1).loc["2018-01-01":"2020-01-01"]
    operator = long_table(pd.DataFrame(both["operator"]), "unique_id", "operator")
    operator = operator.rename(columns={"timestamp": "ds"})
    issued = day_before_at_eight(operator["ds"].dt.tz_convert("America/Los_Angeles"))
    operator.insert(2, "issued", issued.dt.tz_convert("UTC"))
    return {
        "load.parquet": load_table(pd.DataFrame(both["load"])),
        "meters.csv": pd.DataFrame({"meter": WEST}),
        "operator.parquet": operator,
    }


EIA_WEST = DataSet(
    name="eia-west",
    summary="11 balancing authorities of the western US, with their operators' forecasts",
    publisher="US Energy Information Administration",
    credit="US EIA form 930, screened by Ruggles, Farnham, Tong and Caldeira (2020)",
    terms="CC BY 4.0",
    make=_west,
)
