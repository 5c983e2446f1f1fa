"""The conformance checks of each protocol, in the order in which they run."""

from typing import Literal

from hplug_core.plugins.component import Entry, Kind
from hplug_core.plugins.discovery import is_sequence_generator
from hplug_core.testing.checks.aggregator import AggregatorSuite
from hplug_core.testing.checks.generator import GeneratorSuite
from hplug_core.testing.checks.metric import MetricSuite
from hplug_core.testing.checks.reader import ReaderSuite
from hplug_core.testing.checks.reconciler import ReconcilerSuite
from hplug_core.testing.checks.segmenter import SegmenterSuite
from hplug_core.testing.checks.sequence import SequenceSuite
from hplug_core.testing.checks.suite import Checks

SUITES: dict[Kind | Literal["sequence"], type[Checks]] = {
    "features": GeneratorSuite,
    "sequence": SequenceSuite,
    "aggregator": AggregatorSuite,
    "reconciler": ReconcilerSuite,
    "segmenter": SegmenterSuite,
    "metric": MetricSuite,
    "reader": ReaderSuite,
}


def suite_of(entry: Entry) -> type[Checks]:
    is_sequence = entry.kind == "features" and is_sequence_generator(entry.factory)
    return SUITES["sequence" if is_sequence else entry.kind]
