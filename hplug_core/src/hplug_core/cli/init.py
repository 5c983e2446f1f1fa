"""``hplug init``."""

from pathlib import Path

from click import argument, command, option

import hplug_core
from hplug_core.cli import arguments as shared
from hplug_core.cli.arguments import FILE, Settings, overrides_of
from hplug_core.cli.terminal import say


@command
@argument("load", help="The readings: a file or a glob.")
@shared.METERS
@shared.PAST_WEATHER
@shared.TIMEZONE
@shared.COUNTRY
@shared.SET
@option("--out", default="study.toml", help="The study to write.", **FILE)
@option("--force", is_flag=True, help="Replace that study if it exists.")
def init(
    load: str,
    meters: str | None,
    weather: str | None,
    timezone: str | None,
    country: str | None,
    settings: Settings,
    out: Path,
    force: bool,
) -> None:
    """Write a study from what the files show: periods, a schedule and groups."""
    from hplug_core.drafting.draft import check_study_path

    check_study_path(out, force)
    draft = hplug_core.draft_study(
        load,
        overrides=overrides_of(settings),
        meters=meters,
        weather=weather,
        timezone=timezone,
        country=country,
    )
    draft.write(out, force=force)
    say(f"Wrote {out}. Read it over, then run: hplug backtest {out} --out results")
