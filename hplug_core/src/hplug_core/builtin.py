"""The core's own components, which register as any plugin's do."""

from collections.abc import Mapping

from hplug_core.engine.aggregation.none import NoAggregation
from hplug_core.engine.generators.naive import SeasonalNaive
from hplug_core.engine.reconciliation import RECONCILERS
from hplug_core.files.readers import READERS
from hplug_core.methods import FEATURE_MAPS
from hplug_core.methods.conformal import Conformal
from hplug_core.methods.shifts import FollowShifts
from hplug_core.plugins.hooks import hookimpl
from hplug_core.scores.metrics import METRICS


@hookimpl
def hplug_feature_generators() -> Mapping[str, type]:
    return {"seasonal-naive": SeasonalNaive}


@hookimpl
def hplug_aggregators() -> Mapping[str, type]:
    return {"none": NoAggregation, "follow-shifts": FollowShifts}


@hookimpl
def hplug_feature_maps() -> Mapping[str, type]:
    return FEATURE_MAPS


@hookimpl
def hplug_distributions() -> Mapping[str, type]:
    return {"conformal": Conformal}


@hookimpl
def hplug_reconcilers() -> Mapping[str, type]:
    return RECONCILERS


@hookimpl
def hplug_readers() -> Mapping[str, type]:
    return READERS


@hookimpl
def hplug_metrics() -> Mapping[str, type]:
    return METRICS
