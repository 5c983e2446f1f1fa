"""From format 2 to format 3. A state goes on with the recipe that it was fitted with."""

import numpy as np

from hplug_core.state.migrations.from_1 import Data
from hplug_core.state.migrations.lanes_from_2 import add_plugins


def from_2(state: Data) -> Data:
    """The tables are changed in place."""
    state["feed"]["options"]["conflicts"] = "refuse"
    state["feed"]["options"]["unit"] = None
    state["feed"]["service"] = None
    engines = [state["engine"]]
    if state["journal"] is not None:
        engines.append(state["journal"]["anchor"])
    for engine in engines:
        _engine_from_2(engine)
    add_plugins(state, engines)
    for engine in engines:
        _with_one_latency(engine)
    state["intake"] |= {"latency": 0, "offered": [], "headers": None}
    state |= {"origin": "", "extensions": {}}
    state["intake"] |= {"providers": {}, "rivals": [], "runs_from": None}
    return state


def _engine_from_2(engine: Data) -> None:
    engine["timeline"]["calendar"]["categories"] = ["public"]
    engine["scores"]["load"] = _recent_load(engine["scores"])
    engine["timeline"] |= {"far": None, "past_years": False}
    engine["conditions"] |= {"seen": {}, "years": None}
    engine |= {"far": None, "for_far_lane": []}
    engine["meters"]["gains"] = _no_gains(engine["meters"])
    if screen := engine["meters"]["screen"]:
        _screen_from_2(screen["meters"])
        _screen_from_2(screen["feed"])


def _recent_load(scores: Data) -> np.ndarray:
    """What the curves of the coarsest nodes hold of it."""
    known = scores["nodes"]["curves"][:, 0]
    load = np.full((2 * len(known), len(scores["unobserved"])), np.nan)
    load[len(known) :, : known.shape[1]] = known
    return load


def _with_one_latency(engine: Data) -> None:
    engine |= {"freshness": None, "read_ahead_to": 0, "widens": False}
    engine["meters"]["latencies"] = None
    for lane in engine["loops"]:
        lane["reconciliation"]["conditioning"] = None


def _no_gains(meters: Data) -> Data:
    nodes, season = meters["membership"].shape[0], meters["recent"].shape[1]
    day = len(meters["screen"]["profile"]) if meters["screen"] else 1
    none = np.empty(0, np.intp)
    return {
        "switched_at": none,
        "meters": none,
        "scales": np.empty(0),
        "steps": none,
        "values": np.empty((0, day, nodes)),
        "week": np.full((nodes, season), np.nan),
    }


def _screen_from_2(screen: Data) -> None:
    """Each day's extremes count as lasting ones, as they did."""
    for key in ("days", "today"):
        screen[key] = screen[key][..., [0, 1, 2, 0, 1]]
    count = len(screen["habits"])
    screen["largest"] = screen["habits"][:, :2].max(axis=1, initial=0)
    screen["doubted"] = np.zeros(count, np.intp)
    screen["trusted"] = np.zeros((count, 2), np.intp)
    screen["scales"], screen["streak"] = np.ones((count, 2)), np.zeros((count, 3))
    screen["watched"], screen["back"] = np.zeros((2, count), np.intp)
