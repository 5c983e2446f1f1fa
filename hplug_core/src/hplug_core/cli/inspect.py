"""The command `hplug inspect`."""

import json
from typing import Any

from click import argument, command, option

import hplug_core
from hplug_core.errors import counted, listing

_STATUSES = {
    "empty": "no readings",
    "dead": "always zero",
    "flat": "always the same",
    "stuck": "unchanged for a week or more",
    "coarse": "never two steps in a row",
}


@command
@argument("files", nargs=-1, required=True, metavar="FILE...", help="Load files or patterns.")
@option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@option("--timezone", metavar="ZONE", help="The place's zone, as Europe/London.")
@option("--time", metavar="COLUMN", help="The column of stamps or dates.")
@option("--meter", metavar="COLUMN", help="The column of ids, or @file for file names.")
@option("--value", metavar="COLUMN", help="The column of readings.")
@option("--where", multiple=True, metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable.")
@option("--drop", multiple=True, metavar="COLUMN", help="A column to leave out. Repeatable.")
@option("--rename", multiple=True, metavar="COLUMN=NAME", help="Rename a column. Repeatable.")
@option("--cumulative/--no-cumulative", default=None, help="Whether the readings are registers.")
@option("--layout", metavar="wide|long|daily", help="The shape of the table.")
@option("--stamps", metavar="start|end", help="What a stamp marks of its interval.")
@option("--date-format", metavar="FORMAT", help="The form of dates, as %d/%m/%Y.")
@option("--step", metavar="LENGTH", help="A coarser step to resample to, as 1h.")
@option("--resample", metavar="sum|mean", help="How readings make a coarser step.")
@option("--off-grid", metavar="refuse|skip", help="For readings between two steps.")
@option("--conflicts", metavar="refuse|last", help="Where files disagree, last takes the later.")
@option("--decimal", metavar="MARK", help="The decimal mark: a point or a comma.")
@option("--missing", multiple=True, help="A cell that means no reading. Repeatable.")
@option("--encoding", metavar="NAME", help="The code page, if it is not Unicode.")
@option("--separator", metavar="MARK", help="What separates cells, or the word tab.")
@option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@option("--unit", metavar="UNIT", help="The load's unit, as MW, if no header states it.")
def inspect(files: tuple[str, ...], as_json: bool, **keys: Any) -> None:
    """Say how a load file is read, and what is wrong with it.

    Every option but --json is also a key of a study's data table.
    """
    from hplug_core.study.kinds import check_kind

    for file in files:
        check_kind(file, "table")
    given = {key: value for key, value in keys.items() if value not in (None, ())}
    inspection = hplug_core.inspect_load(list(files), **given)
    print(json.dumps(inspection.to_dict(), indent=2) if as_json else _report(inspection))


def _report(inspection: "hplug_core.Inspection") -> str:
    """Plain text, so that nothing in a user's labels can pass for markup."""
    from hplug_core.files.job import printable

    facts = inspection.to_dict()
    read_as = {**inspection.details, "timezone": facts["timezone"] or "none (a fixed clock)"}
    content = {
        "meters": f"{len(inspection.meters):,}: {listing(inspection.meters.index)}",
        "steps": f"{facts['steps']:,} of {inspection.step}",
        "first": str(inspection.times[0]),
        "last": str(inspection.times[-1]),
        "readings": f"{facts['readings']:,}",
        "sum": f"{facts['sum']:,.12g}",
    }
    sections = {"Read as": read_as, "Content": content, "Faults": _faults(inspection)}
    lines = []
    for title, entries in sections.items():
        width = max(map(len, entries), default=0)
        body = [f"  {name:{width}}  {printable(text)}" for name, text in entries.items()]
        lines += [title, *(body or ["  none found"]), ""]
    return "\n".join(lines).rstrip()


def _faults(inspection: "hplug_core.Inspection") -> dict[str, str]:
    meters = inspection.meters
    faults = {}
    if missing := int(meters["missing"].sum()):
        share = missing / (len(meters) * len(inspection.times))
        worst = meters["longest_gap"].idxmax()
        faults["missing"] = (
            f"{counted(missing, 'reading')} ({share:.2%}) in "
            f"{counted(int(meters['gaps'].sum()), 'gap')} of "
            f"{counted(int((meters['missing'] > 0).sum()), 'meter')}"
        )
        faults["longest gap"] = f'{counted(int(meters["longest_gap"].max()), "step")}, in "{worst}"'
    if negative := int(meters["negative"].sum()):
        where = listing(meters.index[meters["negative"] > 0])
        faults["negative"] = f"{counted(negative, 'reading')}, in {where}"
    for reason, rows in inspection.flagged.groupby("reason", sort=False):
        series, time, value, _ = rows.iloc[0]
        faults[f"suspect: {reason}"] = (
            f"{counted(len(rows), 'reading')} of {listing(rows['series'].unique())}, the first "
            f'{value:.10g} for "{series}" at {time}'
        )
    for name, count in inspection.counts.items():
        if count:
            faults[name.replace("_", " ")] = f"{count:,}"
    for status, meaning in _STATUSES.items():
        if ids := inspection.with_status(status):
            faults[status] = f"{counted(len(ids), 'meter')} ({meaning}): {listing(ids)}"
    return faults
