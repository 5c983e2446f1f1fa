"""A champion and its challengers, scored on what each of them issued."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from hplug_core import (
    Duration,
    Forecaster,
    InputError,
    Registry,
    counted,
    diebold_mariano,
    listing,
    notify,
    replacing_files,
    write_csv,
)
from hplug_operations.ledger.store import Ledger
from hplug_operations.tables import days_ahead

KEYS = ["unique_id", "ds", "days_ahead"]


@attrs.frozen(eq=False)
class StateComparison:
    """What `compare_states` found. The first state is the champion."""

    table: pd.DataFrame
    """Each state's errors, by level and days ahead, and its gain in squared error on the first."""
    forecasts: pd.DataFrame
    """What was scored: ``variant, level, unique_id, ds, days_ahead, y, forecast``."""

    def write(self, folder: str | os.PathLike[str]) -> None:
        with replacing_files(Path(folder)) as draft:
            write_csv(self.table, draft / "comparison.csv")
            self.forecasts.to_parquet(draft / "forecasts.parquet", index=False)

    def summary(self) -> list[str]:
        """A sentence for each challenger, at each level and number of days ahead."""
        lines = []
        for (level, _), rows in self.table.groupby(["level", "days_ahead"], sort=False):
            champion, *challengers = rows.to_dict("records")
            for row in challengers:
                gain, chance = row["gain_on_first"], row["p_on_first"]
                test = (
                    "too few days to tell from chance" if pd.isna(chance) else f"p = {chance:.2g}"
                )
                lines.append(
                    f"{level}, {counted(row['days_ahead'], 'day')} ahead: {row['variant']} was off "
                    f"by {row['wape']:.2%} of the load, and {champion['variant']} by "
                    f"{champion['wape']:.2%}. Its squared error is {abs(gain):.1%} "
                    f"{'lower' if gain >= 0 else 'higher'} ({test})."
                )
        return lines


def compare_states(
    champion: str | os.PathLike[str],
    *challengers: str | os.PathLike[str],
    registry: Registry | None = None,
) -> StateComparison:
    """Score states on the steps that all of them forecast, against the champion's readings.

    A step counts once for each number of days ahead, by the last forecast issued on that day.
    """
    paths = [Path(state) for state in (champion, *challengers)]
    if len({path.resolve() for path in paths}) < max(len(paths), 2):
        raise InputError("Name two or more different states: the champion, then its challengers.")
    names = [path.stem for path in paths]
    names = names if len(set(names)) == len(names) else [str(path) for path in paths]
    forecasters = [Forecaster.load(path, registry=registry) for path in paths]
    clocks = {(str(each.last_observation.tz), each.step) for each in forecasters}
    if len(clocks) > 1:
        raise InputError("These states differ in their step or time zone, and cannot be compared.")

    issued = [_issued(path) for path in paths]
    load = Ledger(paths[0]).load()
    hierarchy = forecasters[0].hierarchy
    levels = pd.DataFrame({"level": hierarchy.levels, "unique_id": hierarchy.ids})
    common = levels[levels["unique_id"].isin(_same_nodes(forecasters))].merge(load, on="unique_id")
    common = common.merge(issued[0][KEYS], on=["unique_id", "ds"])
    for table in issued[1:]:
        common = common.merge(table[KEYS], on=KEYS)
    if common.empty:
        raise InputError(
            "These states have no recorded forecast in common whose readings have come. Run them "
            f"side by side for some days, and update {paths[0]}."
        )
    parts = [common.merge(table, on=KEYS, how="left") for table in issued]
    forecasts = pd.concat(parts, keys=names, names=["variant"]).reset_index("variant")
    table = pd.DataFrame(_scores(forecasts, forecasters[0].step))
    return StateComparison(table, forecasts.reset_index(drop=True))


def _issued(path: Path) -> pd.DataFrame:
    ledger = Ledger(path)
    if (issues := ledger.issues().drop_duplicates("issued", keep="last")).empty:
        raise InputError(f"{path} has no recorded forecast. Each `hplug forecast` records one.")
    table = pd.concat(ledger.forecasts(issues), ignore_index=True)
    return table.assign(days_ahead=days_ahead(table)).drop_duplicates(KEYS, keep="last")


def _same_nodes(forecasters: list[Forecaster]) -> set[str]:
    """Those that all the states have, with the same meters."""
    first, *others = (dict(_members(forecaster)) for forecaster in forecasters)
    same = {node for node in first if all(each.get(node) == first[node] for each in others)}
    if not same:
        raise InputError("No node has the same meters in all of these states.")
    if left_out := [node for node in first if node not in same]:
        notify(f"Left out {listing(left_out)}, which not every state has with the same meters.")
    return same


def _members(forecaster: Forecaster) -> Iterator[tuple[str, frozenset[str]]]:
    membership, meters = forecaster.membership, np.array(forecaster.meters, object)
    for row, node in enumerate(forecaster.hierarchy.ids):
        columns = membership.indices[membership.indptr[row] : membership.indptr[row + 1]]
        yield node, frozenset(meters[columns])


def _scores(forecasts: pd.DataFrame, step: str) -> Iterator[dict[str, Any]]:
    steps_in_day = Duration.parse("1d").in_steps(Duration.parse(step))
    bounds = [str(name) for name in forecasts if str(name).startswith("forecast-lo-")]
    for (level, days), group in forecasts.groupby(["level", "days_ahead"], sort=False):
        reference = None
        for variant, rows in group.groupby("variant", sort=False):
            error, load = rows["forecast"] - rows["y"], rows["y"].abs()
            losses = (error**2).groupby(rows["ds"]).sum().to_numpy()
            reference = losses if reference is None else reference
            test = diebold_mariano(reference, losses, steps_in_day)
            scores = {
                "level": level,
                "days_ahead": days,
                "variant": variant,
                "nodes": rows["unique_id"].nunique(),
                "observations": len(rows),
                "mape": (error.abs() / load.where(load > 0)).mean(),
                "wape": error.abs().sum() / (load.sum() or np.nan),
                "mae": error.abs().mean(),
                "bias": error.mean(),
                "mse": (error**2).mean(),
                "gain_on_first": test.gain,
                "p_on_first": np.nan if losses is reference else test.p_value,
            }
            for lower in bounds:
                is_covered = rows["y"].between(rows[lower], rows[lower.replace("-lo-", "-hi-")])
                name = lower.replace("forecast-lo", "coverage")
                scores[name] = is_covered[rows[lower].notna()].mean()
            yield scores
