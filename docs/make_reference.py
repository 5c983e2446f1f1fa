"""Write docs/reference.md, the index of the public names. `make reference` runs it."""

import ast
import importlib
from collections.abc import Iterator
from importlib import util
from pathlib import Path

PAGE = Path(__file__).with_name("reference.md")
OPENING = """# Index of public names

`help(name)` gives a name's meaning, arguments and members, and the linked page gives its context.
`make reference` writes this index."""

# For each package: its topics, and the parts of the package whose names belong to each.
TOPICS = {
    "hplug_core": {
        "[Studies and backtests](python.md#a-backtest)": "study drafting backtesting results",
        "[Comparisons](outputs.md#comparing-variants)": "comparing scores",
        "[Daily running](python.md#a-daily-job)": "daily state",
        "[Files](data.md)": "files urls",
        "[Hierarchies](hierarchies.md)": "hierarchy",
        "[Simulated data](guide.md)": "simulation",
        "[Rules and oracles](rules.md)": "rules",
        "[Protocols, and what they are handed](plugins.md#the-protocols)": "protocols rows",
        "[Registering and extending](plugins.md#registering)": "plugins scaffold",
        "[Errors and their wording](python.md)": "errors",
        "[Tools for commands](plugins.md#commands)": "cli engine runtime time",
    },
    "hplug_core.testing": {"[Conformance checks](plugins.md#conformance-checks)": "*"},
    "hplug_core.report": {"[Figures](python.md#a-backtest)": "*"},
    "hplug_operations": {
        "[The ledger](daily.md#the-ledger)": "ledger",
        "[Explanations and adjustments](decisions.md)": "decisions adjustments",
        "[Outputs](outputs.md#a-forecast)": "outputs",
    },
    "hplug_bench": {
        "[The leaderboard](bench.md)": "board recipes",
        "[Public data](bench.md#public-data)": "datasets",
    },
}


def reference() -> str:
    parts = [OPENING]
    for package, topics in TOPICS.items():
        names: dict[str, list[str]] = {topic: [] for topic in topics}
        for name, module in sorted(public_names(package)):
            names[topic_of(package, module)].append(f"`{name}`")
        parts.append(f"## `{package}`")
        parts.append("\n".join(f"- {topic}: {', '.join(names[topic])}" for topic in topics))
    return "\n\n".join(parts) + "\n"


def public_names(package: str) -> Iterator[tuple[str, str]]:
    """Each name in the package's stub, and the module that it comes from."""
    stub = Path(importlib.import_module(package).__file__).with_suffix(".pyi")
    for node in ast.parse(stub.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            module = util.resolve_name(f".{node.module}", package)
            yield from ((alias.name, module) for alias in node.names)


def topic_of(package: str, module: str) -> str:
    part = module.removeprefix(f"{package}.").partition(".")[0]
    for topic, parts in TOPICS[package].items():
        if parts == "*" or part in parts.split():
            return topic
    raise LookupError(f"{module} has public names. Add {part} to a topic in TOPICS.")


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
