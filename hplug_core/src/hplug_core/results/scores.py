"""How good a backtest's forecasts were."""

import math
from collections.abc import Callable
from functools import cached_property

import attrs
import pandas as pd

from hplug_core.forecasts.days import Days
from hplug_core.results.forecasts import BacktestForecasts
from hplug_core.scores.accuracy import score_outside
from hplug_core.scores.distributions import score_days, score_paths, score_quantiles
from hplug_core.scores.metric_table import metric_scores
from hplug_core.scores.scorecard import Scorecard
from hplug_core.scores.significance import significance_table
from hplug_core.scores.strategies import node_sets
from hplug_core.time.duration import DAY


@attrs.frozen(eq=False, repr=False)
class BacktestScores(BacktestForecasts):
    """The forecasts with their tables of scores."""

    _scorecards: dict[int | None, Scorecard] = attrs.field(factory=dict)
    """By days ahead. `at` hands them on, so that no error is summed twice."""

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Per strategy and level: errors, the gain on the benchmark, and skill on the naive.

        The columns of ``[scores] metrics`` come last.
        """
        table = self._by_day(Scorecard.strategies)
        return table.join(self._metric_scores) if self._loaded.metrics else table

    @property
    def metric_columns(self) -> list[str]:
        """The columns of `scores` that ``[scores] metrics`` adds."""
        return list(self._metric_scores.columns) if self._loaded.metrics else []

    @cached_property
    def _metric_scores(self) -> pd.DataFrame:
        history, loaded = self._trained.history, self._loaded
        assert history is not None
        table = self._by_day(
            lambda card: metric_scores(
                card, loaded.metrics, self.quantile_levels, history, loaded.timeline.training
            )
        )
        return table.drop(columns="days_ahead", errors="ignore")

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Per level: the final forecast's relative error, the naive one's, bias and coverage."""
        return self._by_day(lambda card: card.errors.by_level(card.sets, self.interval_levels))

    @property
    def node_accuracy(self) -> pd.DataFrame:
        """The same for each node, and the share of its steps that were ``observed``."""
        table = self._scorecard(self.days_ahead).errors.by_node(self.interval_levels)
        share = table["observations"] / len(self._issued.rows[self._scored[self.days_ahead]])
        return pd.concat([self.nodes, table.assign(observed=share)], axis=1)

    @cached_property
    def outside_scores(self) -> pd.DataFrame:
        """Per level: each of ``[data] forecasts`` against the final forecast, where it has any."""
        models = self._trained.intake.models
        return self._by_day(lambda card: score_outside(card.scored, models, card.sets))

    @cached_property
    def interval_scores(self) -> pd.DataFrame:
        """Per interval and level: coverage, mean width and interval score."""
        return self._by_day(lambda card: card.intervals(self.interval_levels))

    @property
    def losses(self) -> pd.DataFrame:
        """Each scored step's squared error, summed over nodes: a column per strategy and level."""
        return self._scorecard(self.days_ahead).losses_by_step()

    @property
    def node_scores(self) -> pd.DataFrame:
        """Each node's mean squared error by strategy, and the forecast's gain on the benchmark."""
        return pd.concat([self.nodes, self._scorecard(self.days_ahead).by_node()], axis=1)

    @cached_property
    def significance(self) -> pd.DataFrame:
        """Per strategy and level: the gain, its 95% interval, and a Diebold-Mariano test of it."""
        return self._by_day(lambda card: significance_table(card.losses_by_step(), self.block))

    @cached_property
    def quantile_scores(self) -> pd.DataFrame:
        """Per quantile and level: hit rate and pinball loss, with the CRPS of all the quantiles."""
        levels = self.quantile_levels
        return self._by_day(lambda card: score_quantiles(card.scored.outputs, levels, card.sets))

    @cached_property
    def path_scores(self) -> pd.DataFrame:
        """Per level: the CRPS of the paths, and their energy score."""
        draws = self._tables.draws("Scoring paths")
        return score_paths(draws, node_sets(self.hierarchy), self._loaded.timeline, self._first)

    @cached_property
    def daily_scores(self) -> pd.DataFrame:
        """Per measure, interval and level: bias, MAE, coverage and mean width."""
        return self._period_scores(self._tables.required_days())

    @cached_property
    def weekly_scores(self) -> pd.DataFrame:
        """As `daily_scores`, by the days ahead of the week's first day."""
        return self._period_scores(self._tables.required_periods("week"))

    @cached_property
    def monthly_scores(self) -> pd.DataFrame:
        """As `daily_scores`, by the days ahead of the month's first day."""
        return self._period_scores(self._tables.required_periods("month"))

    def _period_scores(self, days: Days) -> pd.DataFrame:
        scored = days[days.rows.targets >= self._first]
        return score_days(
            scored, self.interval_levels, node_sets(self.hierarchy), self._loaded.timeline.grid
        )

    @property
    def block(self) -> int:
        """The steps in a day, or in the delay if it is longer: errors within it move together."""
        return max(math.ceil(DAY / self.step.mean_seconds), self.delay)

    def _scorecard(self, days: int | None) -> Scorecard:
        grid = self._loaded.timeline.grid
        card = Scorecard(self._issued, self._scored[days], node_sets(self.hierarchy), grid)
        return self._scorecards.setdefault(days, card)

    def _by_day(self, table_of: Callable[[Scorecard], pd.DataFrame]) -> pd.DataFrame:
        if self.days_ahead is None:
            return table_of(self._scorecard(None))
        parts = [table_of(self._scorecard(days)).assign(days_ahead=days) for days in self._scored]
        return pd.concat(parts, ignore_index=True)
