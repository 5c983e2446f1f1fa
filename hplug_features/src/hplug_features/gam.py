"""A generalized additive model for each slot of the day, all solved as one batch."""

from functools import partial
from typing import ClassVar, Literal

import attrs
import numpy as np
from attrs.validators import ge, gt, le, optional
from numpy.typing import NDArray

from hplug_core import Array, Fitted, Setting, Table
from hplug_features.day_types import (
    cautiously,
    check_day_types,
    learn_day_types,
    with_acting_weekday,
)
from hplug_features.design import (
    CURVE_SCALE,
    SlotLayout,
    build_design,
    groups_of,
    learn_terms,
    lines_of,
    slot_kernel,
)
from hplug_features.penalized import Problems
from hplug_features.shapes import array, entry
from hplug_features.terms import (
    anchored,
    far_variables,
    paper_variables,
    rich_variables,
    source_of,
    unit_of,
    with_lead,
    with_slot,
)

_NO_PENALTY = 1e-9
"""Just enough to settle a factor's redundant level."""
_VALUES_AT_ONCE = 2**16
"""Of the design: few enough to stay in the processor's cache."""
_FACTORS = ("weekday", "month")
_CURVED = ("temperature", "visibility", "humidity", "year_position")


@attrs.frozen(kw_only=True)
class GAM:
    """Lines, factors and penalized cubic splines, with smoothness chosen from the data.

    Lines and factors are shrunk like the curves, so a short history gives a small model.
    """

    fork_safe: ClassVar[bool] = True  # Has no effect, since fits always run on threads.
    terms: Literal["paper", "rich", "none"] = "paper"
    """The set of terms to start from; `linear`, `splines` and `factors` add to it."""
    linear: tuple[str, ...] = ()
    splines: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    knots: int = attrs.field(default=10, validator=[ge(3), le(50)])
    change: bool = False
    """Model the change from the first load term, rather than the load itself."""
    blend_hours: float = attrs.field(default=0.0, validator=ge(0))
    """The width of a Gaussian kernel through which a slot learns from its neighbours."""
    smoothness: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """A fixed weight on each curve's ∫ f''² over [0, 1], with none on lines and factors."""
    cautious_holidays: bool = False
    """Take a holiday for a day of the weekend, and keep its forecast within plausible limits."""

    def variables(self, setting: Setting) -> list[str]:
        presets = {"paper": paper_variables, "rich": rich_variables}
        if setting.far and setting.training_days >= 330 and not self.change:
            presets["rich"] = far_variables
        names = presets[self.terms](setting) if self.terms in presets else []
        if self.cautious_holidays and "day_off" in setting.calendar:
            names += ["weekday", "day_off"]
        names = with_slot(setting, [*names, *self.linear, *self.splines, *self.factors])
        return with_lead(setting, names) if self.blend_hours else names

    def fit(self, x: Table, y: Array) -> Fitted:
        return self._fit(x, y)[0]

    def refit(self, fitted: Fitted, x: Table, y: Array) -> Fitted:
        """Start from the penalties that were chosen last time."""
        return self._fit(x, y, previous=fitted)[0]

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        """Also forecast each training row with that row left out."""
        return self._fit(x, y, leave_out=True)

    def predict(self, fitted: Fitted, x: Table) -> Array:
        if "day_types" in fitted:
            return cautiously(fitted["day_types"], x, partial(self._predict, fitted))
        return self._predict(fitted, x)

    def _predict(self, fitted: Fitted, x: Table) -> Array:
        x, slot, anchor = self._split(x)
        # A slot with no training rows takes the model of the next one that has some.
        model = np.searchsorted(fitted["slots"], slot) % len(fitted["slots"])
        layout = SlotLayout.of(model, len(fitted["slots"]))
        design = build_design(fitted["terms"], lines_of(fitted, x, layout), x, layout)
        effects = (fitted["beta"][:, None] @ design.swapaxes(0, 1))[:, 0]
        return layout.flatten(fitted["intercept"][:, None] + effects) + anchor

    def check_fitted(self, fitted: Fitted) -> None:
        if "day_types" in fitted:
            check_day_types(fitted)
        slots = array(fitted, "slots", None, kind="i")
        terms = entry(fitted, "terms", list)
        if not len(slots) or (np.diff(slots, prepend=-1) <= 0).any():
            raise ValueError('"slots" is empty, negative or out of order')
        for term in terms:
            entry(term, "name", str)
            if "levels" in term:
                array(term, "levels", None)
                continue
            if "ranges" not in fitted:
                array(term, "low", len(slots), 1)
                array(term, "span", len(slots), 1)
            if "knots" in term:
                knots = len(array(term, "knots", None))
                array(term, "map", knots, knots - 2)
        if "ranges" in fitted:
            lines = [term for term in terms if "levels" not in term]
            array(fitted, "ranges", len(lines), 2, len(slots), 1)
        groups = groups_of(terms)
        array(fitted, "penalties", len(groups))
        array(fitted, "beta", len(slots), sum(size for size, _ in groups))
        array(fitted, "intercept", len(slots))

    def _split(self, x: Table) -> tuple[dict[str, Array], NDArray[np.intp], Array]:
        """The terms' variables, each row's slot, and the load that the model adds to."""
        zero = np.zeros(len(next(iter(x.values()))))
        slot = x.get("slot", zero).astype(np.intp)
        rest, anchor = anchored(x) if self.change else (dict(x), zero)
        rest.pop("slot", None)
        if "lead" not in self.linear + self.splines + self.factors:
            rest.pop("lead", None)
        return rest, slot, anchor

    def _roles(self, names: list[str]) -> tuple[set[str], set[str]]:
        """The splines and the factors among these variables. The rest are lines."""
        preset = [name for name in names if name not in self.linear + self.splines + self.factors]
        splines = {name for name in preset if source_of(name) in _CURVED}
        if self.terms == "paper" and not self.change and names[0] in preset:
            splines.add(names[0])  # The one-day lag.
        return splines | set(self.splines), {*self.factors, *set(preset).intersection(_FACTORS)}

    def _fit(
        self, x: Table, load: Array, previous: Fitted | None = None, leave_out: bool = False
    ) -> tuple[Fitted, Array]:
        lead, caution = x.get("lead", np.ones(len(load))), {}
        if self.cautious_holidays and "day_off" in x:
            caution["day_types"] = learn_day_types(x, load)
            x = with_acting_weekday(caution["day_types"], x)
        x, slot, anchor = self._split(x)
        occurs = np.bincount(slot) > 0
        slots = np.flatnonzero(occurs)
        layout = SlotLayout.of((occurs.cumsum() - 1)[slot], len(slots))
        unit = unit_of(load)
        noise = {name: 1e-9 * unit if source_of(name) == "load" else 0.0 for name in x}
        splines, factors = self._roles(list(x))
        fitted, lines = learn_terms(
            x, layout, splines=splines, factors=factors, knots=self.knots, noise=noise
        )

        terms = fitted["terms"]
        rows = layout.real.sum(axis=1).astype(float)
        y = ((load - anchor) / unit)[layout.rows]
        level = np.vecdot(y, layout.real) / rows
        design = build_design(terms, lines, x, layout, spare=2)
        design[-2] = y - level[:, None]
        design[-1] = 1
        if not layout.real.all():
            design.reshape(len(design), -1)[:, np.flatnonzero(~layout.real)] = 0
        problems, means = Problems.of(design, rows).centred()
        if self.blend_hours:
            problems = problems.blended(slot_kernel(slots, layout.medians(lead), self.blend_hours))

        groups = groups_of(terms)
        penalties = self._penalties(problems, groups, previous)
        by_column = np.repeat(penalties, np.array([size for size, _ in groups], dtype=int))
        if leave_out:
            beta, whitener = problems.whiten(by_column)
            residuals = _left_out(design, means, beta, whitener, rows)
            forecasts = load - unit * layout.flatten(residuals)
        else:
            beta = problems.solve(by_column)
            forecasts = np.empty(0)
        intercept = unit * (level - np.vecdot(means[:, :-1], beta))
        fitted = {"slots": slots, **fitted, **caution, "penalties": penalties}
        fitted |= {"beta": unit * beta, "intercept": intercept}
        return fitted, forecasts

    def _penalties(
        self, problems: Problems, groups: list[tuple[int, bool]], previous: Fitted | None
    ) -> Array:
        """One for each group of columns: from `smoothness`, or else chosen from the data."""
        if not groups:
            return np.empty(0)
        if self.smoothness is not None:
            weight = max(self.smoothness * CURVE_SCALE**2, _NO_PENALTY)
            return np.array([weight if is_curve else _NO_PENALTY for _, is_curve in groups])
        sizes = [size for size, _ in groups]
        if previous and groups_of(previous["terms"]) == groups:
            return problems.choose_penalties(sizes, start=previous["penalties"])
        return problems.choose_penalties(sizes)


def _left_out(design: Array, means: Array, beta: Array, whitener: Array, rows: Array) -> Array:
    """Each row's residual, had it been left out. `design` ends with the target, and with ones."""
    slots, count = beta.shape
    # These turn a row of the design into its centred, whitened columns, and last its residual.
    maps = np.zeros((slots, count + 1, count + 2))
    maps[:, :-1, :-2] = whitener
    maps[:, -1, :-2] = -beta
    maps[:, -1, -2] = 1
    maps[:, :, -1:] = -(maps[:, :, :-1] @ means[:, :, None])
    residual, leverage = np.empty((2, *design.shape[1:]))
    together = _VALUES_AT_ONCE // design[:, 0].size + 1
    for first in range(0, slots, together):
        part = slice(first, first + together)
        mapped = maps[part] @ design[:, part].swapaxes(0, 1)
        whitened = mapped[:, :-1]
        residual[part] = mapped[:, -1]
        leverage[part] = np.einsum("scr,scr->sr", whitened, whitened)
    return np.asarray(residual / np.maximum(1 - leverage - 1 / rows[:, None], 0.2))
