"""Where the nodes' tasks are run: on the workers, in copies of this process, or not at all."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import attrs

from hplug_core.pipeline.base_forecasts.cache import ForecastCache
from hplug_core.pipeline.base_forecasts.fitting import NodeTask, run_node
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, FeatureGenerator, Fitted
from hplug_core.runtime.forks import can_fork, share_out
from hplug_core.runtime.threads import thread_count
from hplug_core.runtime.workers import LocalWorkers, Workers

Models = dict[int, Fitted | None]
"""One node's, of one generator, by epoch."""
Maker = Callable[[], NodeTask]
"""A task is large, so it is made only when its turn comes."""
Done = Iterator[tuple[int, tuple[Array, Models]]]


@attrs.frozen
class Execution:
    """How the tasks are run."""

    workers: Workers
    keep: bool = True
    """False when the run ends here, so that the models need not be held."""
    cache: ForecastCache | None = None

    def run(self, makers: Sequence[Maker], fitted: Sequence[Component[FeatureGenerator]]) -> Done:
        """Each task's number and results, in any order. They fit the `fitted` generators."""
        is_safe = fitted and all(getattr(own.instance, "fork_safe", False) for own in fitted)
        if self.cache and not self.keep:
            yield from self._cached(makers, self.cache)
        elif is_safe and isinstance(self.workers, LocalWorkers) and can_fork():
            yield from share_out([partial(_make_and_run, make) for make in makers], thread_count())
        else:
            yield from enumerate(self.workers.map(run_node, (make() for make in makers)))

    def _cached(self, makers: Sequence[Maker], cache: ForecastCache) -> Done:
        found: list[tuple[int, tuple[Array, Models]]] = []
        sent: deque[tuple[int, str | None]] = deque()

        def uncached() -> Iterator[NodeTask]:
            for index, make in enumerate(makers):
                key = cache.key(task := make())
                if key and (values := cache.get(key)) is not None:
                    found.append((index, (values, {})))
                else:
                    sent.append((index, key))
                    yield task

        for values, models in self.workers.map(run_node, uncached()):
            index, key = sent.popleft()
            if key:
                cache.put(key, values)
            yield index, (values, models)
        yield from found


def _make_and_run(make: Maker) -> tuple[Array, Models]:
    return run_node(make())
