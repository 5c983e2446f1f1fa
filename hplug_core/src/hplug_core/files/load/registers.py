"""Cumulative registers: telling them from load, and taking their differences.

If the register:

- turns over, as from 99,999 to 0: the load is counted across the turn.
- is reset, or is replaced by one that stands far higher: that step is missing.
- dips or leaps, and comes back: those readings are missing.
- has a gap: the steps across it are missing. A coarser `step` needs only the registers at its two
  ends.
"""

from collections import Counter

import numpy as np

from hplug_core.errors import counted, listing
from hplug_core.files.formats.table import BATCH_CELLS
from hplug_core.files.job import Job
from hplug_core.files.load.readings import Readings
from hplug_core.protocols import Array, Indices, Mask

_SAMPLE = 200
_LEAST_RISES = 12
_LONGEST_DIP = 1000
_LEAP = 1000
_FAULTS = {
    "rollovers": "added the turn of the dial across {} of a register",
    "resets": "left the step missing at {} of a register",
    "strays": "read {} as missing, where a register leapt or dipped and came back",
    "gaps": "left the steps missing across {} in a register, which do not show when it advanced",
}
_NOUNS = {"rollovers": "rollover", "resets": "reset", "strays": "reading", "gaps": "gap"}


def note_registers(readings: Readings, job: Job) -> None:
    """Looks at meters spread over the source, since an export's meters are mostly of one kind."""
    count = min(len(readings.meters), _SAMPLE, max(BATCH_CELLS // readings.steps, 1))
    rows = np.unique(np.linspace(0, len(readings.meters) - 1, count).astype(np.intp))
    values = readings.read(rows, 0, min(readings.steps, 2000))
    if climbing := [
        readings.meters[i] for i, row in zip(rows, values, strict=True) if _climbs(row)
    ]:
        job.note(
            "registers",
            f"{listing(climbing)} hardly ever falls, like a cumulative register, but was read "
            "as load. Set cumulative = true to take differences, or false if it is load.",
        )


def _climbs(row: Array) -> bool:
    """It rises unevenly for long, or creeps up from far above zero and never falls."""
    changes = np.diff(row := row[~np.isnan(row)])
    rises, falls = changes[changes > 0], int((changes < 0).sum())
    if len(rises) >= 6 and not falls and row[0] > 200 * rises.max():
        return True
    return len(rises) >= max(_LEAST_RISES, 10 * falls) and len(np.unique(rises.round(9))) > 1


def differences(registers: Readings, coarse: Readings, bounds: Indices, job: Job) -> Readings:
    """The advance over each step of `coarse`, which start and end at these registers' positions."""
    faults = Counter[str]()

    def of_meters(rows: Indices) -> Array:
        levels = registers.read(rows, 0, registers.steps)
        turns, restarts = _mend(levels, faults)
        inside = bounds.clip(0, registers.steps - 1)
        levels = np.where(inside == bounds, (levels + turns.cumsum(axis=1))[:, inside], np.nan)
        is_whole = np.diff(restarts.cumsum(axis=1)[:, inside]) == 0
        # The last of a float's 16 digits are noise, which a large register would pass on.
        scale = 10 ** (13 - np.ceil(np.log10(np.fmax(np.abs(levels[:, 1:]), 1))))
        load = np.where(is_whole, np.round(np.diff(levels) * scale) / scale, np.nan)
        return load / np.diff(bounds) if job.options.resample == "mean" else load

    load = coarse.filled_by(of_meters, registers.steps)
    for fault, text in _FAULTS.items():
        if faults[fault]:
            job.note(fault, text.format(counted(faults[fault], _NOUNS[fault])) + ".")
    return load


def _mend(levels: Array, faults: Counter[str]) -> tuple[Array, Mask]:
    """Blank stray readings in place. Gives what each rollover lost, and where the resets are."""
    turns, restarts = np.zeros_like(levels), np.zeros(levels.shape, dtype=bool)
    known = ~np.isnan(levels)
    stretches = np.count_nonzero(np.diff(known, prepend=False, axis=1) & known, axis=1)
    faults["gaps"] += int(np.maximum(stretches - 1, 0).sum())
    highest = np.fmax.accumulate(levels, axis=1)
    is_odd = (levels < highest).any(axis=1) | (levels[:, 1:] > 2 * highest[:, :-1]).any(axis=1)
    for meter in np.flatnonzero(is_odd):
        at = np.flatnonzero(known[meter])
        strays = _strays(levels[meter, at])
        levels[meter, at[strays]] = np.nan
        faults["strays"] += int(strays.sum())
        at = at[~strays]
        row = levels[meter, at]
        changes = np.diff(row)
        # A new meter can start higher, and a file can start just after a dip to zero.
        usual = np.median(changes[changes > 0]) if (changes > 0).any() else np.inf
        leaps = (changes > row[:-1]) & (changes > _LEAP * usual)
        restarts[meter, at[1:][leaps]] = True
        largest = changes[~leaps].max(initial=0) or np.inf
        for i in np.flatnonzero(changes < 0):
            dial = 10.0 ** np.floor(np.log10(max(row[i], 1)) + 1)
            if dial >= 1e3 and 0 <= changes[i] + dial <= min(dial / 100, 3 * largest):
                turns[meter, at[i + 1]] = dial
            else:
                restarts[meter, at[i + 1]] = True
    faults.update(rollovers=int(np.count_nonzero(turns)), resets=int(restarts.sum()))
    return turns, restarts


def _strays(row: Array) -> Mask:
    """After a true reset, a register climbs back step by step. After a fault it jumps back."""
    strays = np.zeros(len(row), dtype=bool)
    for i in np.flatnonzero(np.diff(row) < 0) + 1:
        if strays[i - 1]:
            continue
        if i > 1 and not strays[i - 2] and 0 < row[i - 2] <= row[i]:
            strays[i - 1] = True
        elif len(back := i + np.flatnonzero(row[i : i + _LONGEST_DIP] >= row[i - 1])):
            dip, jump = row[i - 1] - row[i], row[back[0]] - row[back[0] - 1]
            strays[i : back[0]] = jump > 0.9 * dip
    return strays
