"""The ledger's part in the core's jobs. Every job imports this, so the rest waits until needed."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import attrs
import pandas as pd

from hplug_core import Change, Extension, Forecaster, HplugError, Issue, Status, notify
from hplug_operations.ledger.alarms import USUAL, steady_biases
from hplug_operations.ledger.events import fingerprint, learned_from
from hplug_operations.ledger.folder import LedgerFolder
from hplug_operations.ledger.settings import LedgerSettings


@attrs.frozen
class Recorder(Extension):
    """Records what a state is given and issues, and has that scored."""

    record: bool = True

    order = 100
    table = LedgerSettings

    @property
    def keeps_inputs(self) -> bool:
        return self.record

    def saving(
        self, forecaster: Forecaster, path: Path, changes: Sequence[Change]
    ) -> AbstractContextManager[object]:
        if self.record and changes:
            from hplug_operations.ledger.recording import recording_changes

            return recording_changes(forecaster, path, changes)
        if changes and changes[0].kind != "update" and path.exists():
            notify(f"The state that was at {path} is replaced and not kept, as this is unrecorded.")
        _resolve_dead_jobs(LedgerFolder.beside(path))
        return nullcontext()

    def delivering(
        self, forecaster: Forecaster, issue: Issue, targets: Mapping[str, Path | str]
    ) -> AbstractContextManager[object]:
        if forecaster.path is None:
            return nullcontext()
        if issue.is_recomputed and self.record:
            notify("A recomputation is not recorded. `hplug history` gives what was issued.")
        if issue.is_recomputed or issue.is_hypothetical or not self.record:
            _resolve_dead_jobs(LedgerFolder.beside(forecaster.path))
            return nullcontext()
        from hplug_operations.ledger.recording import recording_issue

        return recording_issue(forecaster, forecaster.path, issue, targets)

    def issued(self, forecaster: Forecaster, since: pd.Timestamp) -> pd.DataFrame | None:
        if forecaster.path is None or not LedgerFolder.beside(forecaster.path).exists:
            return None
        from hplug_operations.ledger.store import Ledger

        ledger = Ledger(forecaster.path)
        try:
            issues = ledger.issues(since).drop_duplicates("issued", keep="last")
            tables = list(ledger.forecasts(issues))
        except (HplugError, OSError) as error:
            notify(f"The ledger cannot be read, so nothing is scored as it was issued. {error}")
            return None
        # An earlier state of this name may have had another clock.
        tables = [table for table in tables if str(table["ds"].dt.tz) == str(since.tz)]
        return pd.concat(tables, ignore_index=True) if tables else None

    def usual_errors(self, forecaster: Forecaster) -> Mapping[str, float]:
        if forecaster.path is None or not LedgerFolder.beside(forecaster.path).exists:
            return {}
        from hplug_operations.ledger.keeper import Keeper

        try:
            events = Keeper.of(forecaster.path).changes()
        except (HplugError, OSError):  # The scores have given a notice of it.
            return {}
        line = learned_from(events, fingerprint(forecaster.path), forecaster.origin)
        return next((each.details[USUAL] for each in reversed(line) if USUAL in each.details), {})

    def alarms(self, forecaster: Forecaster, status: Status) -> Sequence[str]:
        return steady_biases(status, dict(self.usual_errors(forecaster)))

    def compare(self, states: Sequence[Path], out: Path) -> Sequence[str]:
        from hplug_operations.ledger.contest import compare_states

        result = compare_states(*states)
        result.write(out)
        return result.summary()


def _resolve_dead_jobs(folder: LedgerFolder) -> None:
    """A file that is written off the record must not pass for the one that a dead job began."""
    try:
        if folder.entries() and not folder.is_held:
            with folder.locked():
                folder.resolve_entries()
    except (HplugError, OSError) as error:
        notify(f"The ledger cannot be checked for unfinished jobs. {error}")
