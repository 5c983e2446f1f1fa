"""The stage that gives a rule for each node its features and its target."""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.row_blocks import followed_by, last_rows, no_rows, start_state
from hplug_core.engine.stage import Block
from hplug_core.errors import PluginError
from hplug_core.protocols import Fitted
from hplug_core.rows import Features, RowBlock, Training
from hplug_core.time.lanes import Lane


@attrs.define(eq=False)
class FeatureStage:
    """The state of the recipe's feature map, and the past that it looks back on."""

    state: Fitted
    kept: RowBlock
    """It has no rows."""

    @classmethod
    def start(cls, context: Context, lane: Lane, training: Training) -> Self:
        feature_map = context.recipe.feature_map
        return cls(
            start_state(context, feature_map, training), no_rows([feature_map], training, lane)
        )

    def advance(self, context: Context, block: Block) -> Block:
        rows = followed_by(self.kept, context, block)
        self.kept = last_rows(rows, 0, block.inputs.lane)
        if not len(rows):
            return block
        features = self._features(context, rows)
        errors, scale = block.inputs.observed - features.offset, features.scale
        target = np.divide(errors, scale, out=errors * 0, where=scale > 0)
        target = target.clip(-features.largest_target, features.largest_target)
        return attrs.evolve(block, features=features, target=target)

    def shape_of_a_row(self, context: Context, training: Training) -> tuple[int, int]:
        """(1 or nodes, features), as the map shows on one row with a blank past."""
        row = attrs.evolve(
            training.rows[-1:],
            cutoffs=np.array([-1]),
            past=self.kept.past,
            look_back=self.kept.look_back,
        )
        _, width, count = self._features(context, row).x.shape
        return width, count

    def _features(self, context: Context, rows: RowBlock) -> Features:
        component, shape = context.recipe.feature_map, rows.forecast.shape
        with component.blamed() as feature_map:
            features = feature_map.features(self.state, context.hierarchy, rows)
            x = np.asarray(features.x, dtype=np.float64)
        if x.ndim != 3 or x.shape[:2] not in (shape, (len(rows), 1)):
            raise PluginError(
                f"The {component.entry} gave features of shape {x.shape}, not (rows, nodes or 1, "
                f"features) for {shape[0]} rows and {shape[1]} nodes."
            )
        asleep = np.isnan(x)
        if asleep.any() and not all(rule.capabilities.sleeps for rule in context.recipe.rules):
            x = np.where(asleep, np.nanmean(x, axis=2, keepdims=True), x)
        return attrs.evolve(
            features,
            x=x,
            offset=component.checked(features.offset, shape, "offsets"),
            scale=component.checked(features.scale, shape, "scales"),
        )
