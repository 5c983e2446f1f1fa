"""Which of a cluster's workers gets which task, and in what order they are sent."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence


def deal(threads: Mapping[str, int], shares: Sequence[Mapping[str | None, int]]) -> list[str]:
    """A worker for each task, so that all threads get alike many, and few inputs must move.

    Each task's `shares` say how much of its input each worker holds.
    """
    room = {worker: len(shares) * n / sum(threads.values()) for worker, n in threads.items()}
    wishes = [(-size, n, w) for n, own in enumerate(shares) for w, size in own.items() if w]
    chosen: dict[int, str] = {}
    for _, number, worker in sorted(wishes):
        if number not in chosen and room.get(worker, 0) >= 1:
            chosen[number], room[worker] = worker, room[worker] - 1
    for number in (n for n in range(len(shares)) if n not in chosen):
        worker = max(room, key=lambda w: (round(room[w], 6), shares[number].get(w, 0)))
        chosen[number], room[worker] = worker, room[worker] - 1
    return [chosen[number] for number in range(len(shares))]


def in_turns(workers: Sequence[str | None]) -> list[int]:
    """An order for the tasks of these workers, in which none waits while the others' are sent."""
    counts: dict[str | None, Iterator[int]] = defaultdict(itertools.count)
    turns = [next(counts[worker]) for worker in workers]
    return sorted(range(len(workers)), key=turns.__getitem__)
