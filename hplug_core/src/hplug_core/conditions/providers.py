"""Weather forecasts from several providers, each of which may send an ensemble's members."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.runs import Runs, merged
from hplug_core.conditions.stations import Stations
from hplug_core.conditions.weather_runs import ISSUED, MEMBER, PROVIDER, on_steps
from hplug_core.protocols import Indices, Mask
from hplug_core.time.duration import DAY
from hplug_core.time.grid import Grid

ByColumn = dict[str, Runs]


@attrs.frozen(eq=False)
class Provider:
    """One provider's runs. That of a table with members and no providers has a blank name."""

    patience: int
    """The age, in seconds, at which its newest run shows that it has skipped one."""
    mean: ByColumn
    """Its own runs, or the mean of its members."""
    members: dict[str, ByColumn]
    """Only for the steps that are still to be forecast or corrected."""

    @classmethod
    def of(cls, members: Mapping[str, ByColumn]) -> Self:
        """From its first runs, which show how often it sends them."""
        gaps = np.diff(_issue_times(runs for sent in members.values() for runs in sent.values()))
        patience = max(int(np.median(gaps)), DAY) if len(gaps) else DAY
        return cls(patience, {}, {}).plus(members)

    def plus(self, new: Mapping[str, ByColumn]) -> Self:
        """With these runs, by member. A blank member is a forecast that is no ensemble's."""
        members = dict(self.members)
        for name in new.keys() - {""}:
            members[name] = merged(members.get(name, {}), new[name])
        # Shorter names first, so that numbers are in their own order.
        members = {name: members[name] for name in sorted(members, key=lambda n: (len(n), n))}
        columns = sorted({column for sent in members.values() for column in sent})
        means = {
            column: _mean([sent[column] for sent in members.values() if column in sent])
            for column in columns
        }
        return type(self)(self.patience, merged(merged(self.mean, new.get("", {})), means), members)

    def since(self, step: int, members_from: int) -> Self:
        members = {name: _since(sent, members_from) for name, sent in self.members.items()}
        return type(self)(
            self.patience,
            _since(self.mean, step),
            {
                name: sent
                for name, sent in members.items()
                if any(len(runs.cells) for runs in sent.values())
            },
        )

    def is_fresh(self, issued: Indices) -> Mask:
        return has_fresh_run(self.mean.values(), issued, self.patience)


def has_fresh_run(runs: Iterable[Runs], issued: Indices, patience: int) -> Mask:
    """Whether a run came within `patience` seconds before each of these times."""
    times = _issue_times(runs)
    return np.searchsorted(times, issued, "right") > np.searchsorted(
        times, issued - patience, "right"
    )


def by_provider(
    frame: pd.DataFrame, columns: Iterable[str], stations: Stations, grid: Grid
) -> dict[str, dict[str, ByColumn]]:
    """A table's runs on the load's steps, by provider and member. Either name may be blank."""
    present = [column for column in columns if column in frame]
    sent: dict[str, dict[str, ByColumn]] = {}
    for provider, member, rows in _groups(frame):
        runs = {column: on_steps(rows, column, stations, grid) for column in present}
        sent.setdefault(provider, {})[member] = runs
    return sent


def rival_providers(frame: pd.DataFrame, keys: tuple[str, ...]) -> tuple[str, ...]:
    """The named providers, if two of them ever forecast the same station and time."""
    if PROVIDER not in frame:
        return ()
    named = frame[frame[PROVIDER] != ""].filter([PROVIDER, *keys]).reset_index().drop_duplicates()
    if not named.drop(columns=PROVIDER).duplicated().any():
        return ()
    return tuple(sorted(named[PROVIDER].unique()))


def _groups(frame: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    if PROVIDER not in frame and MEMBER not in frame:
        yield "", "", frame
        return
    frame = frame.assign(**{name: "" for name in (PROVIDER, MEMBER) if name not in frame})
    for (provider, member), rows in frame.groupby([PROVIDER, MEMBER]):
        yield str(provider), str(member), rows.drop(columns=[PROVIDER, MEMBER])


def _issue_times(runs: Iterable[Runs]) -> Indices:
    return np.unique(np.concatenate([np.empty(0, np.intp), *(part.issued for part in runs)]))


def _since(sent: ByColumn, step: int) -> ByColumn:
    return {column: runs.since(step) for column, runs in sent.items()}


def _mean(members: list[Runs]) -> Runs:
    table = pd.DataFrame(
        {
            "cell": np.concatenate([runs.cells for runs in members]),
            ISSUED: np.concatenate([runs.issued for runs in members]),
            "value": np.concatenate([runs.values for runs in members]),
        }
    )
    means = table.groupby(["cell", ISSUED], as_index=False).mean()
    return Runs(members[0].width, *(means[name].to_numpy(copy=True) for name in table))
