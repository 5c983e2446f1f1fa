"""A component's optional members, read once. docs/plugins.md has the contract of each."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, get_args, get_origin

import attrs

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted, History, Setting, State, Table
from hplug_core.rows import Row, Training

DEFAULT_CONTEXT = 2048
"""The steps of history that a sequence generator is given, unless it says otherwise."""

_ON_ROWS = ("variables", "prepare", "look_back", "check_state")
CALLED_ON = {
    "features": (
        "cross_fit",
        "refit",
        "predict_quantiles",
        "check_installed",
        "check_fitted",
        "stale",
    ),
    "sequence": ("check_installed", "pinned", "forecast_with_quantiles"),
    "aggregator": ("replay", "regret_bound", "joint_regret_bound", "check_state"),
    "joint": (*_ON_ROWS, "replay", "regret_bound", "expert_weights"),
    "feature-map": (*_ON_ROWS, "in_original_units"),
    "distribution": (*_ON_ROWS, "spread"),
    "reconciler": ("update",),
}
"""The kinds of component that each optional method is called on. Any other is called on all."""


@attrs.frozen(kw_only=True)
class Capabilities:
    """What a component can do beyond its protocol. A member that it lacks has the default here."""

    # Any component.
    check_saved: Callable[[Mapping[str, Any]], None] | None = None

    # Generators.
    cross_fit: Callable[[Table, Array], tuple[Fitted, Array]] | None = None
    refit: Callable[[Fitted, Table, Array], Fitted] | None = None
    predict_quantiles: Callable[[Fitted, Table, Array], Array] | None = None
    forecast_with_quantiles: Callable[[History, int, Array], tuple[Array, Array]] | None = None
    check_installed: Callable[[], None] | None = None
    check_fitted: Callable[[Fitted], None] | None = None
    stale: Callable[[Fitted], str | None] | None = None
    pinned: Callable[[], Any] | None = None
    context: int | str = DEFAULT_CONTEXT
    downloads: bool = False
    """Whether using it may download a model."""

    # Aggregators.
    grid: Mapping[str, Sequence[Any]] = attrs.field(factory=dict)
    units: Mapping[str, int] = attrs.field(factory=dict)
    loss: Any = "square"
    quantile: float = 0.5
    learns: bool = True
    corrects: bool = True
    replay: Callable[..., Array] | None = None
    regret_bound: Callable[[Array, Array, Array], float | None] | None = None
    joint_regret_bound: Callable[[Array, Array, Array], float | None] | None = None
    check_state: Callable[[State, int, int], None] | None = None
    accepts_missing_targets: bool = False
    """Whether `replay` takes a NaN target, which it says by an attribute ``takes_gaps``."""
    ignores_zero_rows: bool = False
    """Whether a node learns nothing from features and a target of zero."""
    state_by_node: bool = False
    """Whether each array of the state has a row for each node, or one row that they share."""
    sleeps: bool = False
    """Whether it takes NaN for the feature of an expert that is asleep."""

    # Joint aggregators, feature maps and quantile learners.
    variables: Callable[[Setting], Sequence[str]] | None = None
    prepare: Callable[[Fitted, Training], None] | None = None
    look_back: Callable[[Training], Mapping[str, int]] | None = None
    expert_weights: Callable[[Fitted, Row], Array] | None = None
    in_original_units: Callable[[Fitted, Array, int], Array] | None = None
    lifts: bool = True
    reads_quantiles: bool = False
    spread: Callable[[Fitted, Row], Array] | None = None

    # Reconcilers.
    update: Callable[[Fitted, Hierarchy, Array, Array], None] | None = None
    nonnegative: bool = False
    fixed: tuple[str, ...] = ()

    # Metrics.
    needs_quantiles: bool = False

    # Segmenters.
    name: str | None = None

    @classmethod
    def of(cls, component: object) -> Self:
        """Read an instance's members, or those of a class that has not been built yet."""
        names = attrs.fields_dict(cls)
        members = {name: getattr(component, name) for name in names if hasattr(component, name)}
        kind = component if isinstance(component, type) else type(component)
        members["accepts_missing_targets"] = hasattr(members.get("replay"), "takes_gaps")
        # A subclass may have changed the formula or the state, so it must make these claims anew.
        if "ignores_zero_rows" not in vars(kind):
            members["ignores_zero_rows"] = False
        if _distance(kind, "start") < _distance(kind, "state_by_node"):
            members["state_by_node"] = False
        # These names may be a component's own parameters, with another meaning.
        members["nonnegative"] = members.get("nonnegative") is True
        for method in ("spread", "update", "look_back"):
            members[method] = members.get(method) if callable(members.get(method)) else None
        fixed = members.get("fixed")
        members["fixed"] = tuple(fixed) if isinstance(fixed, tuple | list) else ()
        return cls(**members)


def optional_methods(kind: str | None = None) -> list[str]:
    """The members of `Capabilities` that are methods: all, or those called on one kind."""
    methods = [
        field.name
        for field in attrs.fields(Capabilities)
        if any(get_origin(option) is Callable for option in get_args(field.type))
    ]
    if kind is None:
        return methods
    restricted = {name for names in CALLED_ON.values() for name in names}
    return [name for name in methods if name in CALLED_ON.get(kind, ()) or name not in restricted]


def _distance(kind: type, member: str) -> int:
    """How many base classes lie between this class and the one that defines the member."""
    classes = kind.__mro__
    return next((depth for depth, base in enumerate(classes) if member in vars(base)), len(classes))
