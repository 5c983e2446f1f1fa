"""The hooks. Each only hands over named classes; the classes do the work."""

from collections.abc import Mapping

import pluggy

PROJECT = "hplug"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""The decorator of a plugin's hooks."""


@hookspec
def hplug_feature_generators() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `FeatureGenerator`."""


@hookspec
def hplug_aggregators() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement an aggregator's protocol."""


@hookspec
def hplug_feature_maps() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `FeatureMap`."""


@hookspec
def hplug_distributions() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `QuantileLearner`."""


@hookspec
def hplug_reconcilers() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `Reconciler`."""


@hookspec
def hplug_segmenters() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `Segmenter`."""


@hookspec
def hplug_readers() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `Reader`."""


@hookspec
def hplug_sources() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for each `WeatherSource`, and each `TableSource` by its scheme."""


@hookspec
def hplug_metrics() -> Mapping[str, type] | None:
    """Return ``{name: class}`` for classes that implement `Metric`."""


@hookspec
def hplug_tasks() -> Mapping[str, object] | None:
    """Return ``{name: hplug_bench.Task}``, for the leaderboard of ``hplug bench``."""


@hookspec
def hplug_commands() -> Mapping[str, object] | None:
    """Return ``{name: click command}``, to be run as ``hplug NAME``.

    In a command's place, ``("module:command", "summary")`` is imported only when it is run.
    """


@hookspec
def hplug_extensions() -> Mapping[str, object] | None:
    """Return ``{name: class}`` for subclasses of `Extension`.

    In a class's place, ``"module:Class"`` is imported only when a job needs it.
    """


@hookspec
def hplug_options() -> Mapping[str, object] | None:
    """Return ``{command: [click options]}``, to add options of extensions to hplug's commands."""
