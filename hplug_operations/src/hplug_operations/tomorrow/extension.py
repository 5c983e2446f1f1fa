"""Every job imports this, so the page's own modules wait until it is written."""

from collections.abc import Sequence
from typing import Any

import attrs

from hplug_core import Extension, Forecaster, Issue, Section


@attrs.frozen
class Tomorrow(Extension):
    """Opens the live page with the coming forecast."""

    limits: Any = None
    risk: float | None = None

    order = 40

    def page_sections(self, forecaster: Forecaster, issue: Issue | None) -> Sequence[Section]:
        """With no `issue`, it shows the latest on record, unless that is over."""
        from hplug_operations.ledger.store import latest_issue
        from hplug_operations.tomorrow.page import Coming

        if issue is not None:
            coming = Coming(forecaster, issue.time, issue.forecasts, issue.used)
        elif latest := latest_issue(forecaster):
            nodes = tuple(latest.forecasts["unique_id"].unique())
            if nodes != forecaster.hierarchy.ids or latest.forecasts["ds"].max() < forecaster.end:
                return ()
            coming = Coming(forecaster, latest.issued, latest.forecasts, latest.used, latest.event)
        else:
            return ()
        return [Section(title="", html=coming.html(self.limits, self.risk), leads=True)]
