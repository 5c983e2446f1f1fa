"""A stand-in for Open-Meteo on loopback, as its documentation has it, with simulated weather."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

DAY = pd.Timedelta(days=1)
UNITS = {
    "temperature_2m": "°C",
    "relative_humidity_2m": "%",
    "shortwave_radiation": "W/m²",
    "cloud_cover": "%",
    "wind_speed_10m": "km/h",
}


def truth(variable, times, latitude=51.5):
    """The radiation shows the hour of its stamp, and the wind is in m/s."""
    hours = np.asarray((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(hours=1))
    wave = 3 * np.sin(hours / 17) + 2 * np.sin(hours / 5.3)
    return {
        "temperature_2m": 10 + wave - (latitude - 51.5),
        "shortwave_radiation": 10 * (hours % 24),
        "wind_speed_10m": 6 + wave,
    }.get(variable, 60 + 4 * wave)


class Meteo(HTTPServer):
    """A run that is N days old is N tenths too high."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.reset()

    def reset(self):
        self.now = pd.Timestamp("2025-12-01T00:00Z")
        self.lag = 5 * DAY
        self.first_run = pd.Timestamp("2024-01-20T00:00Z")
        self.absent = ()
        self.bias = 0
        self.asked, self.faults = [], []

    def answer(self, path, query):
        first, last = (pd.Timestamp(query[key], tz="UTC") for key in ("start_date", "end_date"))
        is_archive, is_runs = path == "/v1/archive", "previous_day" in query["hourly"]
        if last > self.now + (0 if is_archive else 16) * DAY or (
            not (is_archive or is_runs) and first < self.now - 93 * DAY
        ):
            return 400, {"error": True, "reason": "Parameter 'end_date' is out of allowed range"}
        times = pd.date_range(first, last + DAY, freq="h", inclusive="left")
        assert query["timeformat"] == "unixtime"
        hourly, units = {"time": [int(time.timestamp()) for time in times]}, {"time": "unixtime"}
        for name in query["hourly"].split(","):
            variable, _, age = name.partition("_previous_day")
            values = truth(variable, times, float(query["latitude"])) + int(age or 0) / 10
            values += 0 if is_archive or is_runs else self.bias
            units[name] = UNITS[variable]
            if variable == "wind_speed_10m":
                is_metric = query.get("wind_speed_unit") == "ms"
                values, units[name] = (values, "m/s") if is_metric else (values * 3.6, "km/h")
            is_null = (is_archive & (times > self.now - self.lag)) | (name in self.absent)
            is_null |= is_runs & (times < self.first_run)
            hourly[name] = np.where(is_null, None, values).tolist()
        return 200, {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        self.server.asked.append(query | {"path": url.path})
        faults = self.server.faults
        status, content = faults.pop() if faults else self.server.answer(url.path, query)
        if status is None:  # The connection drops.
            return
        self.send_response(status)
        self.end_headers()
        self.wfile.write((content if isinstance(content, str) else json.dumps(content)).encode())

    def log_message(self, *_):
        pass
