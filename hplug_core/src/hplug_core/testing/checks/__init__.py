"""The conformance checks of each protocol, in the order in which they run.

Each check, the kinds of component that get it, and when it passes:

- `loads` (a distribution): The registry reports no fault in it.
- `variables` (features, joint rule, feature-map, distribution): An hourly study with weather,
  holidays and a delay of a day can supply them. Any other series that is asked for, such as
  `price`, is made up.
- `other-files` (reader): `recognizes` returns false, and does not raise, for CSV, Parquet, Excel,
  other XML or JSON, or random bytes.
- `shapes` (all): Each method runs, and returns the right type and shape.
- `finite` (all but reader): Results are finite, and labels present, on ordinary, constant, all-zero
  and duplicate inputs. Components that see rows also meet unobserved nodes and sleeping experts,
  and a reconciler's `update` meets NaN.
- `inputs-untouched` (all but reader): No method writes to its inputs, and `refit` leaves the old
  model alone.
- `weights-keep-state` (`OnlineAggregator`): `weights` leaves the state as it was.
- `coherent` (reconciler): Forecasts add up to 1e-9 on crossed, nested and side-by-side hierarchies,
  after any `update`.
- `repeatable` (all): The same inputs give the same results.
- `stateless` (aggregator, features with `fit`, feature-map, distribution, reconciler): Using the
  instance on other data between two calls does not change the result.
- `independent-nodes` (`OnlineAggregator`): A node has the same weights alone as beside others.
- `shared-features` (`OnlineAggregator`): One shared row of `x` gives the same weights as that row
  repeated for each node.
- `no-look-ahead` (features with `fit`, reconciler): A row's forecast is the same whichever other
  rows are given.
- `no-look-ahead` (feature-map): Changing the past after a row's cutoff leaves its features as they
  were.
- `any-block` (feature-map): A row's features are the same whichever other rows are given, and need
  no more of the past than `look_back` asks for.
- `names` (feature-map): Each feature has a name, and `in_original_units` gives a weight for each.
- `save-and-load` (aggregator, features with `fit`, feature-map, distribution, reconciler): What was
  learned works the same after a trip through the state file's format, and the component's own
  checks accept it.
- `bounded-state` (joint rule, distribution): The state stops growing, at the latest after a year of
  hourly rows.
- `in-a-study` (joint rule, feature-map, distribution): In a small hourly study with a daily issue,
  daily running gives the backtest's forecasts. Daily running has no later load, so nothing looked
  ahead.
- `parameters` (all but reader): The saved parameters rebuild an instance that acts the same.
- `pinned` (sequence generator): `pinned()` gives an instance of the class that forecasts the same.
- `learns` (`OnlineAggregator`): When the target is one of the features, the error falls.
- `learns` (joint rule): When all experts but one are too high for 480 rows, it ends with less error
  than if it saw no load, or saw each error reversed.
- `covers` (distribution): After 960 rows of steady Gaussian errors, the share of the next 960 under
  each quantile is within 0.07 of its level, at one setting or more.
- `fast-replay` (aggregator): `replay` gives the forecasts of the plain methods on short and long
  blocks, and leaves a state that goes on the same.
- `takes-gaps` (aggregator that claims it): `replay` learns nothing at a node whose target is NaN.
- `ignores-zero-rows` (aggregator that claims it): Steps whose features and target are zero change
  nothing that it has learned.
- `state-by-node` (aggregator that claims it): The state can be cut down to some of the nodes, and
  they go on as before.
- `regret-bound` (`OnlineAggregator`): Hypothesis and the adversaries find no game that breaks a
  declared bound. The verdict says how near the worst game came.
- `regret-bound` (joint rule): None of 12 games of 1,000 rows, with no delay, breaks the bound
  against an expert, their mean, or the best coherent linear combination of all experts. The verdict
  says how near the worst game came.
- `faulty-files` (reader): The sample, cut short or with stray bytes, is read or refused with an
  `InputError`.
- `optional-methods` (all): No method is a misspelt optional one, such as `crossfit`, or belongs to
  another protocol, such as `cross_fit` on a rule. A method that its own class uses, or whose name
  starts with `_`, is a helper.

A metric also has `skips-gaps` (a few gaps leave the scores finite, and the forecasts of those steps
do not count) and `sees-forecasts` (far worse forecasts get other scores).

A check that depends on a failed one is skipped, so that one fault gives one message. Results are
compared to a relative 1e-7. A calibrated component is checked as given and at both ends of its
grid. Without a sample, a reader gets only `other-files`. `learns` runs 2,000 steps on data of three
scales, with each setting that is checked, and passes if the error falls in any of those runs.
"""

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
