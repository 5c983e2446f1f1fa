"""The hooks. Every command imports this module, so it imports little itself."""

from collections.abc import Mapping

from hplug_core import hookimpl


@hookimpl
def hplug_commands() -> Mapping[str, object]:
    return {
        "data": ("hplug_bench.datasets.command:data", "List public data sets, or build one."),
    }
