"""From format 2 to format 3. A state goes on with the recipe that it was fitted with."""

from hplug_core.state.migrations.from_1 import Data
from hplug_core.state.migrations.lanes_from_2 import add_plugins


def from_2(state: Data) -> Data:
    """The tables are changed in place."""
    state["feed"]["options"]["conflicts"] = "refuse"
    engines = [state["engine"]]
    if state["journal"] is not None:
        engines.append(state["journal"]["anchor"])
    for engine in engines:
        _engine_from_2(engine)
    add_plugins(state, engines)
    return state


def _engine_from_2(engine: Data) -> None:
    pass
