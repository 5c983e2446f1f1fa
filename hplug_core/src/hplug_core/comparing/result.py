"""The result of a comparison, and the files that it writes."""

import json
import os
from pathlib import Path

import attrs

from hplug_core.files.writing import write_csv
from hplug_core.report.extra import attempt
from hplug_core.results.ranking import Ranking
from hplug_core.runtime.atomic import replacing_files


@attrs.frozen(eq=False, repr=False)
class Comparison(Ranking):
    """The scores of every variant as pandas objects. `write` puts them in a folder."""

    def write(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the tables, which replace earlier ones only once all are ready, then the page."""
        folder = Path(folder)
        with replacing_files(folder, ["comparison.html"]) as draft:
            write_csv(self.table.merge(self.variants, on="variant"), draft / "comparison.csv")
            write_csv(self.scores, draft / "comparison_scores.csv")
            write_csv(self.differences, draft / "comparison_differences.csv")
            content = {"studies": self.studies, "notices": self.notices}
            text = json.dumps(content, indent=2, default=str, ensure_ascii=False)
            (draft / "comparison.json").write_text(text + "\n", encoding="utf-8")
        if report:
            attempt(lambda: self._write_page(folder / "comparison.html"), "comparison.html")

    def _write_page(self, path: Path) -> None:
        from hplug_core.report.comparison_page import write_comparison_page

        write_comparison_page(self, path)
