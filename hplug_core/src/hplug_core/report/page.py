"""The report of a backtest."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from hplug_core.plugins.extensions import Section
from hplug_core.report import accuracy, diagnostics, learning, patterns, regret, segments, series
from hplug_core.report.explorer import Column, Explorer, ExplorerView, pack
from hplug_core.report.render import draw, write_page
from hplug_core.report.wording import lead
from hplug_core.results.results import Results
from hplug_core.scores.accuracy import naive_name
from hplug_core.scores.significance import LEAST_BLOCKS
from hplug_core.scores.strategies import distinct_rows, shown

FIGURES = (
    series.plot_forecasts,
    patterns.plot_errors_by_hour,
    patterns.plot_errors_by_weekday,
    series.plot_daily_errors,
    diagnostics.plot_cleaning,
    accuracy.plot_gains,
    accuracy.plot_error_spread,
    accuracy.plot_node_gains,
    learning.plot_weights,
    learning.plot_calibration,
    regret.plot_regret,
    regret.plot_coherent_regret,
    segments.plot_profiles,
    segments.plot_agreement,
    diagnostics.plot_standardization,
    diagnostics.plot_correlations,
)
MOST_NAMED = 10


def write_report(
    result: Results, path: str | os.PathLike[str], sections: Sequence[Section] = ()
) -> None:
    """Write the report: one HTML file that works offline."""
    # On matrices this small, more BLAS threads only wait for each other.
    with threadpool_limits(1):
        figures = {plot.__name__: draw(partial(plot, result), plot.__name__) for plot in FIGURES}
        tables = _errors(result) | _method(result) | _distributions(result)
        content = {"result": result, "run": result.run, "figures": figures, **tables}
        content["sections"] = sections
        write_page("report.html", Path(path), content)


def _errors(result: Results) -> dict[str, Any]:
    hierarchy, days = result.hierarchy, result.days_ahead
    table = distinct_rows(result.accuracy, hierarchy)
    curves = result.curves(result.traced_node)
    by_day = {} if days is None else dict(list(table.groupby("days_ahead")))
    unlearned = result.node_accuracy.query("observed < 1").sort_values("observed", kind="stable")
    return {
        "naive": naive_name(result.step),
        "accuracy": shown(table, days).to_dict("records"),
        "overall": shown(result.accuracy, days).iloc[0],
        "by_day": {number: rows.to_dict("records") for number, rows in by_day.items()},
        "outside": distinct_rows(shown(result.outside_scores, days), hierarchy).to_dict("records"),
        "worst": patterns.worst_days(curves, result.days),
        "measure": patterns.measure_of(curves),
        "unlearned": unlearned[:MOST_NAMED].reset_index().to_dict("records"),
        "unlearned_count": len(unlearned),
        "flagged": result.flagged.groupby(["series", "reason"])["ds"].agg(["size", "min"]),
        "explorer": _explorer(result, curves, unlearned.index[:MOST_NAMED]),
    }


def _method(result: Results) -> dict[str, Any]:
    hierarchy, days = result.hierarchy, result.days_ahead
    tests = shown(result.significance, days).drop(columns="gain")
    scores = shown(result.scores, days).merge(tests, on=["strategy", "level"], how="left")
    levels = {
        level: rows.set_index("strategy").to_dict("index")
        for level, rows in distinct_rows(scores, hierarchy, with_all=True).groupby(
            "level", sort=False
        )
    }
    return {
        "levels": levels,
        "intervals": distinct_rows(shown(result.interval_scores, days), hierarchy, with_all=True),
        "block": result.step * result.block,
        "reach": regret.Reach.of(result),
        "least_blocks": LEAST_BLOCKS,
    }


def _distributions(result: Results) -> dict[str, Any]:
    def overall(table: pd.DataFrame) -> pd.DataFrame:
        return shown(table, result.days_ahead).query("level == 'all'")

    return {
        "daily": overall(result.daily_scores) if result.has_daily else (),
        "quantiles": overall(result.quantile_scores) if result.quantile_levels else (),
    }


def _explorer(result: Results, curves: pd.DataFrame, unlearned: "pd.Index[int]") -> Explorer:
    naive = naive_name(result.step)
    times = result.scored_times
    columns = [
        Column("level", "Level", "text", spare=True),
        Column("size", "Meters", "number", spare=True),
        Column("relative_error", "Error", "error"),
        Column("naive_error", naive.capitalize()),
        Column("mae", "MAE", "number", spare=True),
        Column("relative_bias", "Bias", "signed", spare=True),
        Column("peak_error", "Peak error", spare=True),
        *(
            Column(f"coverage-{n:g}", f"In {n:g}% interval", spare=True)
            for n in result.interval_levels[:1]
        ),
        Column("gain", "Against base", "gain", spare=True),
    ]
    gains = result.node_scores["gain"]
    named = [
        *unlearned,
        *result.node_accuracy["relative_error"].nlargest(MOST_NAMED).index,
        *gains.nsmallest(MOST_NAMED).index,
        *gains.nlargest(MOST_NAMED).index,
    ]
    observed = curves["y"].dropna().index
    last = int(times.searchsorted(observed[-1] if len(observed) else times[-1]))
    return pack(
        _views(result),
        result.hierarchy.ids,
        times,
        columns,
        {"y": "observed", "naive": naive, "benchmark": "base forecast"},
        named,
        node=result.hierarchy.total or 0,
        first=max(last + 1 - series.steps_shown(result.step), 0),
        last=last,
        interval=next(iter(result.interval_levels), None),
    )


def _views(result: Results) -> Iterator[ExplorerView]:
    """One at a time, since each copies its rows. That of the headline comes first."""
    others = [] if result.days_ahead is None else result.accuracy["days_ahead"].tolist()
    for days in dict.fromkeys([result.days_ahead, *others]):
        view = result if days is None else result.at(days)
        table = view.node_accuracy.assign(gain=view.node_scores["gain"])
        yield ExplorerView("" if days is None else lead(days), table, view.curves)
