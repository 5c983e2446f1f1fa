"""What ``hplug backtest`` prints: the figures that its report opens with, then the method's."""

import pandas as pd

from hplug_core.cli.terminal import gain, number, percent, say, say_table
from hplug_core.results.results import Results
from hplug_core.scores.accuracy import naive_name
from hplug_core.scores.strategies import distinct_rows, shown


def show_summary(result: Results, each_meter: pd.DataFrame | None = None) -> None:
    if (days := result.days_ahead) is not None:
        say(f"Issued {result.schedule}. Shown for days_ahead = {days}; scores.csv has every day.\n")
    _show_accuracy(result, each_meter)
    _show_outside(result)
    _show_days(result)
    _show_strategies(result)
    _show_metrics(result)
    if observed := [name for name, kind in result.weather_sources.items() if kind == "observed"]:
        say(f"Observed {', '.join(observed)} stood in for forecasts: live errors will be larger.")


def _show_accuracy(result: Results, each_meter: pd.DataFrame | None) -> None:
    table = distinct_rows(shown(result.accuracy, result.days_ahead), result.hierarchy)
    if each_meter is not None:
        table = pd.concat([table, shown(each_meter, result.days_ahead)])
    rows = [
        [
            row["level"],
            f"{row['nodes']:,}",
            f"{percent(row['relative_error'])} {row['measure']}",
            percent(row["naive_error"]),
            number(row["mae"]),
            percent(row["relative_bias"], "+"),
            percent(row["peak_error"]),
            *(percent(row[f"coverage-{level:g}"]) for level in result.interval_levels),
        ]
        for row in table.to_dict("records")
    ]
    headings = ["level", "nodes", "error", naive_name(result.step), "MAE", "bias", "peak error"]
    headings += [f"in {level:g}% interval" for level in result.interval_levels]
    say_table(headings, rows, f"Errors of the forecast, and of repeating {naive_name(result.step)}")


def _show_outside(result: Results) -> None:
    table = distinct_rows(shown(result.outside_scores, result.days_ahead), result.hierarchy)
    rows = [
        [
            row["model"],
            row["level"],
            f"{percent(row['outside_error'])} {row['measure']}",
            percent(row["relative_error"]),
            percent(row["share"]),
        ]
        for row in table.to_dict("records")
    ]
    if rows:
        headings = ["model", "level", "its error", "hplug's", "observations"]
        say_table(headings, rows, "Outside forecasts, on the observations that they cover", 2)


def _show_days(result: Results) -> None:
    if result.days_ahead is None or result.accuracy["days_ahead"].nunique() < 2:
        return
    table = distinct_rows(result.accuracy, result.hierarchy)
    rows = [
        [days, *(levels["relative_error"].map(percent) + " " + levels["measure"])]
        for days, levels in table.groupby("days_ahead")
    ]
    say_table(
        ["days ahead", *table["level"].unique()],
        rows,
        "Errors by day ahead (0: the rest of that day)",
    )


def _show_strategies(result: Results) -> None:
    table = distinct_rows(shown(result.scores, result.days_ahead), result.hierarchy, with_all=True)
    rows = []
    for level, scores in table.groupby("level", sort=False):
        base, *others = scores.to_dict("records")
        error = f"{number(base['error'])} ± {number(base['standard_error'])}"
        rows.append([level, error, *(gain(other["gain"]) for other in others)])
    title = "What each step adds to hplug's base forecasts (benchmark), in summed squared error"
    say_table(["level", *table["strategy"].unique()], rows, title)


def _show_metrics(result: Results) -> None:
    if columns := result.metric_columns:
        scores = shown(result.scores, result.days_ahead).query("strategy == 'forecast'")
        table = distinct_rows(scores, result.hierarchy, with_all=True)
        rows = [
            [row["level"], *(number(row[column]) for column in columns)]
            for row in table.to_dict("records")
        ]
        say_table(["level", *columns], rows, "The study's metrics, of the final forecast")
