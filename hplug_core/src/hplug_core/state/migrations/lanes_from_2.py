"""Format 2's shifts, features and intervals, which were the engine's own, as plugins' states."""

import numpy as np

from hplug_core.state.migrations.from_1 import Data

_FEATURE_MAPS = {
    "all-nodes": "all_nodes:AllNodes",
    "per-node": "per_node:PerNode",
    "own-history": "own_history:OwnHistory",
}


def add_plugins(state: Data, engines: list[Data]) -> None:
    first_lane = state["engine"]["loops"][0]
    (features,) = first_lane["features"]
    state["feature_map"] = _built_in(_FEATURE_MAPS[features])
    state["shift_rules"] = [_built_in("shifts:FollowShifts")] if first_lane["shifts"] else []
    state["quantile_learners"] = [_built_in("conformal:Conformal")]
    experts = len(state["generators"]) + len(state["sequences"]) + len(state["intake"]["models"])
    for engine in engines:
        engine["for_stages"] = [{} for _ in engine["bands"]]
        for held in engine["sequences"]:
            held["made"] = {issued: values[:, :, None] for issued, values in held["made"].items()}
        shape = len(engine["hierarchy"]["ids"]), experts
        engine["loops"] = [_lane(lane, shape) for lane in engine["loops"]]
        if engine["joint"] and (daily := engine["joint"]["daily"]):
            daily["waiting"]["floored"] = np.zeros(daily["waiting"]["y"].shape, bool)


def _built_in(path: str) -> Data:
    use = f"hplug_core.methods.{path}"
    return {"use": use, "parameters": {}, "distribution": "", "version": ""}


def _lane(old: Data, shape: tuple[int, int]) -> Data:
    """Keys that format 2 did not have are passed on, for the schema to refuse."""
    lead, delay = old["lane"]["lead"], old["lane"]["delay"]
    new = dict(old)
    if (shifts := old["shifts"]) is not None:
        rows = _no_rows(shape, lead, errors=(shifts["errors"], 2 * shifts["window"]))
        new["shifts"] = {"learners": _learners({"usual": shifts["usual"]}, rows, delay)}
    new["features"] = _features(old["features"], shape, lead)
    new["aggregation"] = {
        "per-node": {"learners": new.pop("learners"), "calibration": new.pop("calibration")}
    }
    new["reconciliation"] = {"fitted": old["reconciliation"], "waiting": None}
    new["signs"] = None
    new["marginals"] = {
        "learners": _learners(_conformal(old["marginals"]), _no_rows(shape, lead), delay),
        "nonnegative": old["marginals"]["nonnegative"],
        "disagreement": _no_members(old["marginals"]["intervals"]["trend"][1]),
    }
    return new


def _no_members(absolute_error: np.ndarray) -> Data:
    none = np.zeros(len(absolute_error))
    return {"usual": np.array([[np.pi / 2 * absolute_error**2, none]]), "counts": none}


def _features(old: Data, shape: tuple[int, int], lead: int) -> Data:
    """The errors were kept over the scale, and are now kept in the load's units."""
    ((name, table),) = old.items()
    state, past = dict(table), {}
    if name == "per-node":
        past["errors"] = state.pop("errors") * state["scale"], max(state["lag"], *state["windows"])
    if name == "own-history":
        steps = state["seasonal_lag"] + 3 * state["season"]
        past["errors"] = state.pop("errors") * state["scale"], steps
        past["means"] = state.pop("means"), state["lag"]
    if past:
        state["yields_to_shifts"] = False
    return {"state": state, "kept": _no_rows(shape, lead, **past)}


def _conformal(marginals: Data) -> Data:
    """Format 2 had set the margins of the next rows already. They wait to be handed out."""
    intervals, quantiles = marginals["intervals"], marginals["quantiles"]
    bounds = [0.5 + side * level / 200 for level in intervals["levels"] for side in (-1, 1)]
    queues = zip(intervals["queue"], intervals["coming"], quantiles["queue"], strict=True)
    same = ("spread", "trend", "multiples", "neighbours", "per_day", "doubt")
    return {
        **{key: intervals[key] for key in same},
        "levels": np.unique(np.round([*bounds, *quantiles["shares"]], 12)),
        "intervals": intervals["levels"],
        "quantiles": quantiles["shares"],
        "shared": quantiles["shared"],
        "by_slot": quantiles["own"],
        "issued": [list(row) for row in queues],
        "handed": 0,
        "pace": 1.0,
        "quantile_rates": [0.16, 0.04],
        "least_share": 0.0,
        "usual": intervals["trend"][1].copy(),
    }


def _learners(state: Data, rows: Data, delay: int) -> Data:
    calibration = {"totals": np.zeros(1), "queue": np.zeros(delay, np.intp)}
    return {"states": [state], "waiting": rows, "y": rows["forecast"], "calibration": calibration}


def _no_rows(shape: tuple[int, int], lead: int, **past: tuple[np.ndarray, int]) -> Data:
    """Each past is given with its look back. What it is padded with is never read."""
    none = np.empty(0, np.intp)
    return {
        "filled": np.empty((0, *shape)),
        "asleep": np.empty((0, *shape), bool),
        "quantiles": np.empty((0, *shape, 0)),
        "forecast": np.empty((0, shape[0])),
        "variables": {},
        "slots": none,
        "leads": np.empty(0),
        "steps_ahead": none,
        "cutoffs": none,
        "past": {
            name: np.pad(values, [(max(lead + steps - len(values), 0), 0), (0, 0)])
            for name, (values, steps) in past.items()
        },
        "look_back": {name: steps for name, (_values, steps) in past.items()},
    }
