"""The coming day: its curve, each node's peak and energy, the reasons, and what is at risk."""

from functools import cached_property, partial
from typing import Any

import attrs
import jinja2
import numpy as np
import pandas as pd

from hplug_core import Duration, Forecaster, HplugError, Inputs, energy_unit, report
from hplug_operations.adjustments.extension import standing
from hplug_operations.decisions.explaining import USUAL, Parts, changes_of, parts_of
from hplug_operations.decisions.limits import RISK, Limits, at_risk
from hplug_operations.tables import ends_of, hours_of, local_days
from hplug_operations.tomorrow.curve import draw_curve

MOST_NODES = 200


@attrs.frozen(eq=False)
class Coming:
    """An issue, as the live page shows it. The total, or else the first node, leads."""

    forecaster: Forecaster
    time: pd.Timestamp
    forecasts: pd.DataFrame
    used: Inputs
    event: float = np.inf
    """If it is on record, its number there. Later adjustments are not in it."""

    def html(self, limits: Any, risk: float | None) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("hplug_operations.tomorrow", ""),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
        )
        environment.filters |= {"digits": _digits, "when": self._when}
        unit, nodes = self.forecaster.unit, self._nodes()
        curve = self.forecasts[self.forecasts["unique_id"] == self.node].set_index("ds")
        past = self.forecaster.recent_load()[self.node][: curve.index[-1]].tail(len(curve) // 2)
        plot = partial(draw_curve, curve, past, self._temperature(), unit)
        return environment.get_template("tomorrow.html").render(
            time=self.time,
            event=self.event,
            day=self.day,
            unit=unit or "",
            energy_unit=energy_unit(unit) or "",
            figure=report.as_svg(plot),
            nodes=nodes[:MOST_NODES].to_dict("records"),
            node_count=len(nodes),
            risks=self._risks(limits, risk or RISK),
            risk=risk or RISK,
            adjustments=[each for each in standing(self.forecaster) if each.end > curve.index[0]],
            **self._reasons(nodes.iloc[0]),
        )

    @property
    def node(self) -> str:
        return self.forecaster.hierarchy.ids[self.forecaster.hierarchy.total or 0]

    @cached_property
    def day(self) -> pd.Timestamp | None:
        """The day after the issue, if it is forecast to its end."""
        times = pd.DatetimeIndex(self.forecasts["ds"].unique())
        day = local_days(pd.DatetimeIndex([self.time]))[0] + pd.Timedelta(days=1)
        last_day = local_days(ends_of(times[-1:], self.forecaster.step))[0]
        return day if self._days_per_step <= 1 and last_day > day else None

    @property
    def _days_per_step(self) -> float:
        return Duration.parse(self.forecaster.step).mean_seconds / 86400

    def _when(self, time: pd.Timestamp) -> str:
        return f"{time:%a %H:%M}" if self._days_per_step < 1 else f"{time:%d %b %Y}"

    def _nodes(self) -> pd.DataFrame:
        """Each node's row at its peak, with its ``energy`` and its bounds, if it has any."""
        rows = self.forecasts
        if self.day is not None:
            rows = rows[local_days(rows["ds"]) == self.day]
        unit, energy = self.forecaster.unit, rows["forecast"]
        if energy_unit(unit) not in (None, unit):
            energy = energy * hours_of(pd.DatetimeIndex(rows["ds"]), self.forecaster.step)
        peaks = rows.loc[rows.groupby("unique_id", sort=False)["forecast"].idxmax()]
        peaks["energy"] = peaks["unique_id"].map(energy.groupby(rows["unique_id"]).sum())
        peaks = peaks.sort_values("unique_id", key=lambda ids: ids != self.node, kind="stable")
        for side in ("lo", "hi"):
            bounds = peaks.filter(like=f"forecast-{side}-")
            peaks[side] = bounds.iloc[:, -1] if bounds.shape[1] else None
        return peaks

    def _temperature(self) -> "pd.Series[float] | None":
        """The mean of the stations."""
        if (weather := self.used.weather) is None or "temperature" not in weather:
            return None
        return weather["temperature"].groupby(level=0).mean()

    def _reasons(self, peak: "pd.Series[Any]") -> dict[str, Any]:
        """The parts of the peak, and those of the mean change since the issue before."""

        def listed(parts: Parts, steps: Any) -> dict[str, str]:
            """All to the peak's fourth figure. A part that rounds to nothing is left out."""
            means = {name: part.loc[self.node, steps].mean() for name, part in parts.items()}
            decimals = max(3 - int(np.log10(abs(peak["forecast"]) or 1)), 0)
            rounded = {name: round(float(mean), decimals) for name, mean in means.items()}
            return {name: f"{mean:+,.{decimals}f}" for name, mean in rounded.items() if mean}

        reasons: dict[str, Any] = {"parts": {}, "change": None}
        try:
            parts = parts_of(self.forecaster, self.forecasts, self.used)
            reasons["parts"] = listed(parts, [peak["ds"]])
            before, changes = changes_of(self.forecaster, self.time, self.forecasts, self.used)
        except (HplugError, OSError) as error:
            return reasons | {"no_change": str(error).removesuffix(" Explain without --against.")}
        steps = changes[USUAL].columns
        total = sum(part.loc[self.node].mean() for part in changes.values())
        change = {"before": before, "steps": steps, "total": total, "parts": listed(changes, steps)}
        return reasons | {"change": change}

    def _risks(self, limits: Any, risk: float) -> list[Any] | None:
        """None if no limits were given, now or when the issue was made."""
        table = self.forecasts
        if limits is not None:
            table = Limits.read(limits, self.forecaster.hierarchy).by_step(table)
        return at_risk(table, risk).to_dict("records") if "p-above" in table else None


def _digits(value: float, sign: str = "") -> str:
    """Whole numbers from 100 on, and three figures below."""
    return f"{value:{sign},.0f}" if abs(value) >= 99.95 else f"{value:{sign}#.3g}"
