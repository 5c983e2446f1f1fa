"""The conformance checks of each protocol, in the order in which they run."""

from hplug_core.plugins.component import Entry
from hplug_core.testing.checks.aggregator import AggregatorSuite
from hplug_core.testing.checks.feature_map import FeatureMapSuite
from hplug_core.testing.checks.generator import GeneratorSuite
from hplug_core.testing.checks.members import variety_of
from hplug_core.testing.checks.metric import MetricSuite
from hplug_core.testing.checks.reader import ReaderSuite
from hplug_core.testing.checks.reconciler import ReconcilerSuite
from hplug_core.testing.checks.row_learner import JointSuite, QuantileSuite
from hplug_core.testing.checks.segmenter import SegmenterSuite
from hplug_core.testing.checks.sequence import SequenceSuite
from hplug_core.testing.checks.suite import Checks

SUITES: dict[str, type[Checks]] = {
    "features": GeneratorSuite,
    "sequence": SequenceSuite,
    "aggregator": AggregatorSuite,
    "joint": JointSuite,
    "feature-map": FeatureMapSuite,
    "distribution": QuantileSuite,
    "reconciler": ReconcilerSuite,
    "segmenter": SegmenterSuite,
    "metric": MetricSuite,
    "reader": ReaderSuite,
}


def suite_of(entry: Entry) -> type[Checks]:
    return SUITES[variety_of(entry.kind, entry.factory)]
