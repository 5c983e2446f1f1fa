"""Green Button XML: an Atom feed of the resources of NAESB's ESPI standard.

A file with no imported electricity is left out with a notice, or refused if no file has any.
Totals, such as days beside hours, are left out, also where the shorter readings have a gap. If the
addresses of two usage points end in the same id, all go by their whole addresses. With `meter =
"address"`, a later file of one customer does too.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import IO
from xml.etree import ElementTree

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, counted
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import HOUR

_IMPORT = "y"
_REGISTER = "forward kWh register"
_SHORTEST_DAY = 23 * HOUR
_WATT_HOURS = "72"
_DIRECTIONS = {"0": "forward", "1": "forward", "4": "net", "19": "reverse", "20": "total"}
_UNITS = {"38": "W", "42": "m3", "72": "kWh", "73": "VArh", "119": "ft3", "169": "therm"}
_REGISTERS = ("1", "2", "3", "9")
"""The values of accumulationBehaviour that count up from reading to reading."""
_RESOURCES = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_NESTED = ("{*}interval/*", "{*}ServiceCategory/*")


@attrs.frozen(eq=False)
class _Resource:
    """The content of one entry of the feed, with the entry's links."""

    links: dict[str, list[str]]
    fields: dict[str, str]
    readings: Array
    """Each interval's start, length and value: (intervals, 3)."""

    @property
    def address(self) -> str:
        return next(iter(self.links.get("self", ())), "")

    @property
    def places(self) -> list[str]:
        """The addresses under which another resource can point to this one."""
        parts = self.address.split("/")
        return [*self.links.get("up", ()), *("/".join(parts[:n]) for n in range(len(parts), 0, -1))]


@attrs.frozen
class GreenButton:
    """Green Button XML, with the electricity delivered to each usage point, in kWh."""

    def recognizes(self, start: bytes) -> bool:
        return start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and b"naesb.org/espi" in start

    def read(self, stream: IO[bytes]) -> pd.DataFrame:
        by_kind: dict[str, list[_Resource]] = {kind: [] for kind in _RESOURCES}
        for kind, resource in _resources(stream):
            by_kind[kind].append(resource)
        series: dict[tuple[str, str], list[Array]] = defaultdict(list)
        points = _Owners("UsagePoint", by_kind["UsagePoint"])
        channels = _Owners("MeterReading", by_kind["MeterReading"])
        types = _Owners("ReadingType", by_kind["ReadingType"])
        for block in by_kind["IntervalBlock"]:
            channel = channels.of(block.places)
            fields = types.of(channel.links.get("related", [])).fields
            point = points.of(channel.places)
            name, scale = _channel(fields, point.fields)
            series[name, point.address].append(_timed(block, fields) * [1, 1, scale])
        if not any(len(part) for parts in series.values() for part in parts):
            raise InputError("this Green Button file has no interval readings. Export usage.")
        joined = {key: _finest(np.concatenate(parts)) for key, parts in series.items()}
        has_intervals = any(readings[:, 1].any() for readings in joined.values())
        frames = [
            _frame(address, name, _closing(readings) if has_intervals else readings)
            for (name, address), readings in joined.items()
        ]
        if any(name == _IMPORT for name, _ in series):
            notify('Green Button: "y" is the electricity delivered, in kWh.')
        frame = pd.concat(frames, ignore_index=True)
        if not has_intervals:
            frame = frame.drop(columns="end").rename(columns={"start": "timestamp"})
        frame.attrs = {"value": _IMPORT, "register": _REGISTER, "ids": ("meter", "address")}
        frame.attrs["units"] = {_IMPORT: "kWh"}
        return frame


class _Owners:
    """The resources of one kind, by the addresses that lead to them."""

    def __init__(self, kind: str, resources: list[_Resource]) -> None:
        self._kind = kind
        self._all = list(
            {resource.address or id(resource): resource for resource in resources}.values()
        )
        self._by_address = {
            link: resource for resource in self._all for link in resource.links.get("related", ())
        }
        self._by_address |= {
            resource.address: resource for resource in self._all if resource.address
        }

    def of(self, addresses: list[str]) -> _Resource:
        for address in addresses:
            if address in self._by_address:
                return self._by_address[address]
        if len(self._all) != 1:
            raise InputError(
                f"its links do not say which {self._kind} some readings have. Export it again."
            )
        return self._all[0]


def _resources(stream: IO[bytes]) -> Iterator[tuple[str, _Resource]]:
    """Entries are dropped as they are read. ElementTree fetches no external entities."""
    try:
        for _, entry in ElementTree.iterparse(stream):
            if entry.tag.rpartition("}")[2] != "entry":
                continue
            links = defaultdict(list)
            for link in entry.iterfind("{*}link"):
                links[link.get("rel", "")].append(link.get("href", "").strip().rstrip("/"))
            for node in entry.iterfind("{*}content/*"):
                if (kind := node.tag.rpartition("}")[2]) in _RESOURCES:
                    children = chain(node, *map(node.iterfind, _NESTED))
                    fields = {
                        child.tag.rpartition("}")[2]: (child.text or "").strip()
                        for child in children
                    }
                    yield kind, _Resource(links, fields, _readings(node))
            entry.clear()
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is damaged or cut short ({error}). Export it again.") from None


def _readings(block: ElementTree.Element) -> Array:
    paths = ("{*}timePeriod/{*}start", "{*}timePeriod/{*}duration", "{*}value")
    cells = [
        [reading.findtext(path, "").strip() or "nan" for path in paths]
        for reading in block.iterfind("{*}IntervalReading")
    ]
    try:
        readings = np.array(cells, dtype=np.float64).reshape(-1, 3)
    except ValueError as error:
        raise InputError(f"an IntervalReading is wrong ({error}). Export it again.") from None
    return readings


def _timed(block: _Resource, reading_type: dict[str, str]) -> Array:
    """Readings with no timePeriod fill their block, one for each intervalLength of their type."""
    readings = block.readings.copy()
    texts = (block.fields.get("start"), block.fields.get("duration"))
    start, duration, length = (
        float(text) if text and text.isdecimal() else np.nan
        for text in (*texts, reading_type.get("intervalLength"))
    )
    if len(readings) and np.isnan(readings[:, 0]).all() and length * len(readings) == duration:
        readings[:, 0] = start + length * np.arange(len(readings))
    readings[np.isnan(readings[:, 1]), 1] = length
    if not (np.abs(readings[:, :2]) < 1e10).all():
        raise InputError(
            "an IntervalReading has no start or duration in seconds, and its block's interval and "
            "the intervalLength do not settle them. Export it again."
        )
    return readings


def _channel(fields: dict[str, str], point: dict[str, str]) -> tuple[str, float]:
    """The column for a ReadingType, and the factor that gives its unit."""
    unit, direction = fields.get("uom", ""), fields.get("flowDirection") or "1"
    power = fields.get("powerOfTenMultiplier") or "0"
    if not (power.removeprefix("-").isdecimal() and abs(int(power)) < 30):
        raise InputError(f'its powerOfTenMultiplier "{power}" is no power of ten. Export it again.')
    name = f"{_DIRECTIONS.get(direction, f'flow {direction}')} {_UNITS.get(unit, f'uom {unit}')}"
    if fields.get("accumulationBehaviour") in _REGISTERS:
        name += " register"
    commodity, service = fields.get("commodity") or "0", point.get("kind") or "0"
    is_electric = commodity in ("1", "2") or commodity == service == "0"
    if name == _REGISTER and not is_electric:
        name += " of another commodity"
    is_import = name == "forward kWh" and is_electric
    exponent = int(power) - 3 if unit == _WATT_HOURS else int(power)
    return _IMPORT if is_import else name, 10.0**exponent


def _finest(readings: Array) -> Array:
    """A feed can give the same energy by the hour and by the day, and either for longer."""
    starts, lengths = readings[:, 0], readings[:, 1]
    is_total = np.zeros(len(readings), dtype=bool)
    for length in np.unique(lengths)[1:]:
        rows = lengths == length
        finer = np.sort(starts[lengths < length])
        overlaps = finer.searchsorted(starts[rows]) < finer.searchsorted(starts[rows] + length)
        # Otherwise they are readings from before or after a change of the meter's interval.
        are_totals = overlaps.mean() >= 0.5 or length >= max(_SHORTEST_DAY, 2 * lengths.min())
        is_total[rows] = overlaps | are_totals
    if is_total.any():
        notify(
            f"Green Button: left out {counted(is_total.sum(), 'total')} beside shorter readings."
        )
    return readings[~is_total]


def _closing(readings: Array) -> Array:
    """Among intervals, a reading of an instant becomes that of the interval that it closes."""
    gaps = np.diff(np.unique(readings[:, 0]))
    if readings[:, 1].any() or not len(gaps):
        return readings
    return np.asarray(readings + np.quantile(gaps, 0.5, method="lower") * np.array([-1, 1, 0]))


def _frame(address: str, name: str, readings: Array) -> pd.DataFrame:
    start, length = readings[:, :2].astype(np.int64).T
    start, end = (pd.to_datetime(time, unit="s", utc=True) for time in (start, start + length))
    ids = {"meter": address.rpartition("/")[2] or "load", "address": address or "load"}
    return pd.DataFrame({**ids, "start": start, "end": end, name: readings[:, 2]})
