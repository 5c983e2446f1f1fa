"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hplug_core.errors import InputError

if TYPE_CHECKING:
    from hplug_core.study.study import Study

StudyFile = Annotated[Path, Argument(help="The study file.", metavar="STUDY", show_default=False)]
OutFolder = Annotated[Path, Option("--out", help="The folder to write to.", metavar="DIR")]
Settings = Annotated[
    list[str] | None,
    Option("--set", help="Change a key, as in aggregator.use=boa.", metavar="KEY=VALUE"),
]
Meters = Annotated[
    str | None, Option(help="With a load file: the meters' attributes.", metavar="FILE")
]
PastWeather = Annotated[str | None, Option(help="With a load file: its weather.", metavar="FILE")]
Timezone = Annotated[
    str | None, Option(help="With a load file: its zone, as Europe/London.", metavar="ZONE")
]
Country = Annotated[
    str | None, Option(help="With a load file: whose public holidays, as GB.", metavar="CODE")
]
Workers = Annotated[int | None, Option(help="The most cores to use; all by default.")]
Scheduler = Annotated[
    str | None, Option(help="Run on the Dask cluster at this address.", metavar="ADDRESS")
]


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from hplug_core.study.overrides import parse_overrides

    return parse_overrides(settings or ())


def read_study(path: Path, settings: list[str] | None) -> "Study":
    from hplug_core.study.study import Study

    return Study.from_file(path, overrides_of(settings))


def refuse_flags(path: Path, cure: str, **flags: object) -> None:
    """Those that describe a load file mean nothing beside a study or a state."""
    if given := [name for name, value in flags.items() if value is not None]:
        raise InputError(f"--{given[0]} goes with a load file, and {path} is not one. {cure}")
