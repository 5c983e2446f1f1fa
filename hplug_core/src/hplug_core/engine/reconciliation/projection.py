"""Projection onto the coherent forecasts, orthogonal or in a fitted metric."""

from typing import Literal

import attrs

from hplug_core.engine.reconciliation.nonnegative import lift_negatives
from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.errors import InputError, suggestion
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted


@attrs.frozen(kw_only=True)
class Projection:
    """Moves to the nearest coherent forecasts, which never raises the summed squared error.

    It minimizes (z - x)ᵀ W⁻¹ (z - x) over coherent z, with W = I. Subclasses fit another
    W = diag(variances) + factorsᵀ factors.
    """

    nonnegative: bool | Literal["auto"] = attrs.field(
        default=False, validator=attrs.validators.in_((True, False, "auto"))
    )
    """Search only among forecasts with no negative node.

    With "auto", the engine raises to zero only the nodes whose load has never been negative.
    """
    fixed: tuple[str, ...] = attrs.field(
        default=(),
        validator=attrs.validators.deep_iterable(
            attrs.validators.instance_of(str), attrs.validators.instance_of((tuple, list))
        ),
    )
    """The ids of nodes that keep their forecast."""

    def fit(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        known = set(hierarchy.ids)
        for id_ in self.fixed:
            if id_ not in known:
                raise InputError(
                    f'fixed names "{id_}", which is not a node. {suggestion(id_, hierarchy.ids)}'
                )
        return self._metric(hierarchy, observed, base)

    def _metric(self, hierarchy: Hierarchy, observed: Array, base: Array) -> Fitted:
        """W, as "variances": (nodes,) and "factors": (rank, nodes). Either may be left out."""
        return {}

    def reconcile(self, fitted: Fitted, hierarchy: Hierarchy, forecasts: Array) -> Array:
        projector = Projector(
            hierarchy, tuple(self.fixed), fitted.get("variances"), fitted.get("factors")
        )
        coherent = hierarchy.bottom_up(projector.project(forecasts))
        projector.check_fixed(forecasts, coherent)
        if self.nonnegative and self.nonnegative != "auto":
            return lift_negatives(projector, hierarchy, forecasts, coherent)
        return coherent
