"""From format 1 to format 2."""

import math
from typing import Any

import numpy as np

from hplug_core.runtime.paged import Paged

Data = dict[str, Any]
_NEVER = 2**62


def from_1(old: Data) -> Data:
    """One lane of one fixed delay. It screens nothing and retires nobody, as when it was fitted."""
    _exactly(old, "generators rules reconciler method reception engine")
    engine = old["engine"]
    front = _exactly(engine, "front loop record")["front"]
    _exactly(front, "timeline hierarchy meters weather base given_models")
    base = _exactly(front["base"], "schedule variables load known models")
    timeline, weather, feed = front["timeline"], front["weather"], old["reception"]
    delay, step = timeline["delay"], timeline["calendar"]["grid"]["step"]
    slots = math.ceil(86_400 / step["seconds"]) if step["seconds"] else 1
    lane = {"number": delay - 1, "lead": delay, "delay": delay, "per_day": slots}
    added = {"before": None, "like": 0.0, "look_back": 0}
    variables = [
        {name: variable | added for name, variable in asked.items()} for asked in base["variables"]
    ]
    band = {"lanes": [lane], "last": delay - 1, "delay": delay}
    refits = _exactly(base["schedule"], "training delay refit")

    stations = {}
    conditions: Data = {"series": [], "shares": {}, "regions": []}
    if weather is not None:
        _exactly(weather, "stations series shares")
        stations["weather"] = weather["stations"] | {"role": "weather", "interpolates": True}
        shares = dict.fromkeys(weather["stations"]["anchors"], weather["shares"])
        conditions |= {"series": weather["series"], "shares": shares}
    seen = np.where(base["known"], base["load"], np.nan)
    since = np.where(base["known"].any(axis=0), base["known"][::-1].argmax(axis=0), len(seen))
    none = np.empty(0, np.intp)
    scores = engine["record"] | {
        "unobserved": since,
        "extremes": np.stack([np.fmin.reduce(seen), np.fmax.reduce(seen)]),
        "suspects": {"meters": none, "steps": none, "values": np.empty(0), "reasons": none},
        "nodes": _blank_record(engine["record"]["covered"], len(since)),
    }
    options = feed["options"] | {"drop": [], "rename": [], "cumulative": False}
    return {
        **{key: old[key] for key in ("generators", "rules", "reconciler")},
        "sequences": [],
        "method": old["method"] | {"train_weather": "observed"},
        "levels": engine["loop"]["intervals"]["levels"],
        "quantiles": [],
        "paths": 0,
        "seed": 0,
        "feed": feed | {"options": options},
        "enrolment": {"attributes": [], "active": None, "unsettled": []},
        "intake": {
            "stations": stations,
            "past_only": [],
            "weather_runs": {},
            "models": front["given_models"],
            "outside_runs": {},
            "ranges": {},
        },
        "engine": {
            "timeline": timeline
            | {"calendar": timeline["calendar"] | {"added": None}, "schedule": None},
            "hierarchy": front["hierarchy"],
            "position": engine["loop"]["position"],
            "meters": _meters_from_1(front["meters"], delay),
            "load": base["load"],
            "known": base["known"],
            "conditions": conditions,
            "refits": {"training": refits["training"], "every": refits["refit"]},
            "bands": [{"band": band, "variables": variables, "models": base["models"]}],
            "sequences": [],
            "loops": [_loop_from_1(engine["loop"], lane)],
            "scores": scores,
            "joint": None,
        },
        "revise": math.ceil(14 * 86_400 / step["seconds"]) if step["seconds"] else 1,
        "journal": None,
    }


def _blank_record(covered: np.ndarray, nodes: int) -> Data:
    steps, levels = covered.shape
    return {
        "today": 0,
        "daily": np.zeros((28, 14 + levels, nodes)),
        "backtest": np.zeros((14 + levels, nodes)),
        "backtest_steps": [0, 0],
        "curves": np.full((steps, 5, min(nodes, max(135_000 // max(steps, 1), 1))), np.nan),
    }


def _meters_from_1(meters: Data, delay: int) -> Data:
    count, season = meters["recent"].shape
    roster = {
        "dates": np.tile([-_NEVER, _NEVER], (count, 1)),
        "retired": np.full((count, 2), _NEVER),
        "patience": 0,
        "lead": delay,
        "levels": np.tile(np.abs(meters["recent"]).mean(axis=1)[:, None], delay // season + 2),
        "size": np.ones(meters["membership"].shape[0] + 1),
    }
    paged = {key: Paged.of(meters[key]) for key in ("recent", "recent_gaps")}
    counted = Paged.full((count, season), True)
    return meters | paged | {"recent_counted": counted, "roster": roster, "screen": None}


def _loop_from_1(loop: Data, lane: Data) -> Data:
    _exactly(loop, "position shifts inputs learners calibration reconciliation intervals")
    inputs, learners = dict(loop["inputs"]), dict(loop["learners"])
    if "whitening" not in inputs:
        del inputs["delay"]
    nodes = np.arange(len(inputs["scale"]))
    shards = [nodes[first : first + 512] for first in range(0, len(nodes), 512)]
    learners["cohorts"] = [
        [
            {"nodes": shard, "places": shard, "copies": copies}
            for shard, copies in zip(shards, states, strict=True)
        ]
        for states in learners.pop("states")
    ]
    return {
        "lane": lane,
        "features": {"all-nodes" if "whitening" in inputs else "per-node": inputs},
        "learners": learners,
        "marginals": _marginals_from_1(loop["intervals"]),
        **{key: loop[key] for key in ("shifts", "calibration", "reconciliation")},
    }


def _marginals_from_1(intervals: Data) -> Data:
    """Intervals alone, which make no allowance for short training and are not cut at zero."""
    slots, nodes = intervals["spread"].shape
    delay = len(intervals["queue"])
    neighbours = (np.arange(slots)[:, None] + [-1, 1]) % slots
    added = {"neighbours": neighbours, "per_day": slots, "coming": np.zeros((delay, nodes))}
    quantiles = {
        "shares": [],
        "shared": np.empty((0, nodes)),
        "own": np.empty((slots, 0, nodes)),
        "queue": np.empty((delay, 0, nodes)),
    }
    intervals = intervals | added | {"doubt": 0.0}
    return {"intervals": intervals, "quantiles": quantiles, "nonnegative": False}


def _exactly(table: Data, keys: str) -> Data:
    """For the tables that are taken apart. The rest keep their keys, for the schema to check."""
    if unmatched := table.keys() ^ set(keys.split()):
        raise ValueError(f"the keys {sorted(unmatched)} are unknown or missing")
    return table
