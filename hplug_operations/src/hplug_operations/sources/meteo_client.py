"""Requests to Open-Meteo's three services, and the answers that are kept on disk.

The addresses, parameters, limits and errors are those of https://open-meteo.com/en/docs.
"""

import datetime as dt
import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode, urlsplit

import attrs
import pandas as pd

from hplug_core import InputError, WriteError, notify, replacing

ADDRESS, KEY, CACHE = "HPLUG_OPEN_METEO_URL", "HPLUG_OPEN_METEO_KEY", "HPLUG_OPEN_METEO_CACHE"
FORECAST, ARCHIVE, PAST_RUNS = "api", "archive-api", "previous-runs-api"
VARIABLES = {
    "temperature_2m": ("temperature", "°C"),
    "relative_humidity_2m": ("humidity", "%"),
    "shortwave_radiation": ("radiation", "W/m²"),
    "cloud_cover": ("cloud", "%"),
    "wind_speed_10m": ("wind", "m/s"),
}
"""Open-Meteo's names, with hplug's names and units."""
_PATIENCE = 60
_MINUTE = 61
_TRIES = 3


def now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


def address_of(service: str, environment: Mapping[str, str]) -> str:
    """A subscriber's key is taken only by hosts of its own. One's own server has all three."""
    path = "/v1/archive" if service == ARCHIVE else "/v1/forecast"
    if server := environment.get(ADDRESS):
        if urlsplit(server).scheme not in ("http", "https"):
            raise InputError(f'Open-Meteo is not asked, since {ADDRESS} is "{server}".')
        return server.rstrip("/") + path
    return f"https://{'customer-' if environment.get(KEY) else ''}{service}.open-meteo.com{path}"


@attrs.frozen(eq=False)
class MeteoAnswer:
    """Hourly values under Open-Meteo's names, with NaN where it has none."""

    hourly: pd.DataFrame
    fetched: pd.Timestamp

    @classmethod
    def of(cls, content: Mapping[str, Any]) -> Self:
        hourly = pd.DataFrame(content["hourly"]).astype("float64")
        times = pd.to_datetime(hourly.pop("time").astype("int64"), unit="s", utc=True)
        return cls(hourly.set_index(pd.DatetimeIndex(times)), pd.Timestamp(content["fetched"]))

    def reaches(self, first: dt.date, last: dt.date) -> bool:
        times = self.hourly.index
        return bool(len(times) and times[0].date() <= first and times[-1].date() >= last)


@attrs.frozen
class MeteoClient:
    """Asks about one place."""

    latitude: float
    longitude: float

    @property
    def folder(self) -> Path:
        from platformdirs import user_cache_path

        root = Path(os.environ.get(CACHE) or user_cache_path("hplug") / "open-meteo")
        server = hashlib.sha256(os.environ.get(ADDRESS, "").encode()).hexdigest()[:8]
        return root / f"{self.latitude:.4f}_{self.longitude:.4f}_{server}"

    def kept(self, name: str) -> MeteoAnswer | None:
        """A file that is damaged counts as absent."""
        try:
            return MeteoAnswer.of(json.loads((self.folder / f"{name}.json").read_bytes()))
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def names(self, prefix: str) -> list[str]:
        return sorted(path.stem for path in self.folder.glob(f"{prefix}*.json"))

    def forget(self, name: str) -> None:
        with suppress(OSError):
            (self.folder / f"{name}.json").unlink()

    def ask(
        self, service: str, variables: Sequence[str], first: dt.date, last: dt.date, name: str
    ) -> MeteoAnswer:
        """Fetch these whole days of UTC, and keep them under `name`."""
        parameters = {
            "latitude": self.latitude,
            "longitude": self.longitude,
            "hourly": ",".join(variables),
            "start_date": first,
            "end_date": last,
            "timezone": "GMT",
            "timeformat": "unixtime",
            "wind_speed_unit": "ms",
        }
        if key := os.environ.get(KEY):
            parameters["apikey"] = key
        body = _download(f"{address_of(service, os.environ)}?{urlencode(parameters, safe=',')}")
        try:
            content = json.loads(body) | {"fetched": now().isoformat()}
            answer = MeteoAnswer.of(content)
            units = {variable: content["hourly_units"][variable] for variable in variables}
            is_known = answer.hourly[list(variables)].notna().any()
        except (ValueError, LookupError, TypeError):
            # A fault that strikes while an answer streams still comes with the status 200.
            raise InputError("Open-Meteo's answer is cut short, or holds no weather.") from None
        for variable, unit in units.items():
            wanted = VARIABLES[variable.partition("_previous_day")[0]][1]
            if is_known[variable] and unit != wanted:
                raise InputError(f'Open-Meteo gave {variable} in "{unit}", and not in {wanted}.')
        try:
            with replacing(self.folder / f"{name}.json", durable=False) as draft:
                draft.write_text(json.dumps(content), encoding="utf-8")
        except WriteError:
            notify(f"The weather cannot be kept in {self.folder.parent}. Set {CACHE} to a folder.")
        return answer


def _download(url: str, tries: int = _TRIES) -> bytes:
    """The limit on calls in a minute is waited out. Those of an hour and a day are not."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    try:
        with urlopen(Request(url, headers={"User-Agent": "hplug"}), timeout=_PATIENCE) as response:
            return bytes(response.read())
    except HTTPError as error:
        status, reason = error.code, str(error.reason)
        with error, suppress(OSError, HTTPException, ValueError, LookupError, TypeError):
            reason = str(json.load(error)["reason"])
    except (OSError, HTTPException) as error:
        cause = _without_key(str(getattr(error, "reason", error)))
        raise InputError(f"Open-Meteo cannot be reached ({cause}).") from None
    if status == 429 and reason.startswith("Minutely") and tries > 1:
        notify("Waiting a minute at a time, for Open-Meteo's limit on calls.")
        time.sleep(_MINUTE)
        return _download(url, tries - 1)
    raise InputError(f"Open-Meteo answered {status} ({_without_key(reason)[:200].rstrip('.')}).")


def _without_key(text: str) -> str:
    return text.replace(os.environ[KEY], "***") if os.environ.get(KEY) else text
