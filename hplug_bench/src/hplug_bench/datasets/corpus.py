"""Real series for pretraining."""

from collections.abc import Iterator

import attrs
import pandas as pd

from hplug_bench.datasets import cambridge, eia, isone
from hplug_bench.datasets.downloads import Originals, PathLike
from hplug_bench.datasets.tables import celsius

_AUTHORITIES = {
    "America/New_York": ["FPC", "GVL", "JEA", "LGEE", "NSB", "PJM"],
    "America/Chicago": ["AEC", "AECI", "MISO", "SOCO", "SPA", "SWPP", "TVA"],
    "America/Denver": ["EPE", "NWMT", "PACE", "PNM", "PSCO", "WACM", "WAUW"],
    "America/Phoenix": ["AZPS", "SRP", "TEPC", "WALC"],
    "America/Los_Angeles": ["BANC", "CHPD", "DOPD", "IID", "LDWP", "PSEI"],
}
"""Those outside eia-west. One that spans time zones is listed under one of them."""

_CAMBRIDGE_YEARS = (2017, 2018, 2019)
_MOST_GAPS_IN_A_SUM = 0.01
"""A sum has a gap wherever a part has one, so a building with a larger share of gaps is in none."""


@attrs.frozen(eq=False)
class CorpusSeries:
    """One hourly series of the corpus for pretraining."""

    name: str
    """Such as ``"eia/PJM"``, ``"cambridge/b12"``, ``"cambridge/total"`` or ``"isone/ME"``."""
    load: pd.Series = attrs.field(repr=False)
    """By the start of each hour, with no hour left out, and NaN for a gap."""
    weather: pd.DataFrame | None = attrs.field(repr=False)
    """On the load's index: ``temperature`` in Celsius, and any ``humidity`` and ``radiation``."""
    timezone: str | None
    """The index is in UTC, and this is its local zone. With None, it is a plain local clock."""
    country: str
    source: str
    """Whom to credit."""
    terms: str
    overlaps: str | None = None
    """A set of `DATA_SETS` with the same meters. A model's figures on that set should be marked."""


def pretraining_corpus(*, mirror: PathLike | None = None) -> list[CorpusSeries]:
    """Real hourly load for pretraining, as a `CorpusSeries` for each series.

    - ``eia/``: the 30 US balancing authorities outside eia-west, 2015 to 2020, with no weather.
    - ``cambridge/``: the university's buildings from 2017 to 2019, and sums of them.
    - ``isone/``: New England's zones in 2015 and 2016. Earlier years would hold fev-gfc14, which
      is three of them together, and 2017 is the test of GEFCom2017.

    `mirror` is as in `build_data`.
    """
    originals = Originals.open(mirror)
    return [*_authorities(originals), *_buildings(originals), *_zones(originals)]


def _authorities(originals: Originals) -> Iterator[CorpusSeries]:
    for timezone, names in _AUTHORITIES.items():
        for name in names:
            yield CorpusSeries(
                name=f"eia/{name}",
                load=_trimmed(eia.read_authority(originals, name)["load"]),
                weather=None,
                timezone=timezone,
                country="US",
                source=eia.EIA_WEST.credit,
                terms=eia.EIA_WEST.terms,
            )


def _buildings(originals: Originals) -> Iterator[CorpusSeries]:
    weather = cambridge.read_weather(originals, _CAMBRIDGE_YEARS)
    buildings = {}
    for name, pinned in cambridge.years_by_building().items():
        if years := [year for year in pinned if year in _CAMBRIDGE_YEARS]:
            buildings[name] = cambridge.read_building(originals, name, years)
    load = pd.DataFrame(buildings).reindex(weather.index).dropna(axis=1, how="all")
    load = load.join(_sums(load))
    for name in load.columns:
        series = _trimmed(load[name])
        yield CorpusSeries(
            name=f"cambridge/{name}",
            load=series,
            weather=weather.loc[series.index],
            timezone="Europe/London",
            country="GB",
            source=cambridge.CAMBRIDGE.credit,
            terms=cambridge.CAMBRIDGE.terms,
            overlaps=cambridge.CAMBRIDGE.name,
        )


def _sums(load: pd.DataFrame) -> pd.DataFrame:
    """The buildings that have few gaps: their total, and their thirds by mean load."""
    whole = load.loc[:, load.isna().mean() <= _MOST_GAPS_IN_A_SUM]
    sizes = pd.qcut(whole.mean(), 3, labels=cambridge.SIZES)
    groups = {"total": whole} | {size: whole.loc[:, sizes == size] for size in cambridge.SIZES}
    return pd.DataFrame({name: parts.sum(axis=1, skipna=False) for name, parts in groups.items()})


def _zones(originals: Originals) -> Iterator[CorpusSeries]:
    load, fahrenheit = isone.read_until_2016(originals)
    temperature = celsius(fahrenheit).loc["2015":"2016"]
    for zone in isone.ZONES:
        yield CorpusSeries(
            name=f"isone/{zone}",
            load=_trimmed(load.loc["2015":"2016", zone]),
            weather=temperature[zone].to_frame("temperature"),
            timezone=None,
            country="US",
            source=isone.ISONE.credit,
            terms=isone.ISONE.terms,
            overlaps=isone.ISONE.name,
        )


def _trimmed(load: pd.Series) -> pd.Series:
    """From the first reading to the last."""
    read = load.dropna().index
    return load.loc[read[0] : read[-1]].rename("load")
