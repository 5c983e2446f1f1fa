"""Reading users' files: load, meters, weather, covariates, holidays, forecasts and matrices.

Whatever can be detected is. Whatever is merged, skipped or assumed is notified, and whatever is
ambiguous raises an `InputError` that names the file and the option that settles it.

    formats/  bytes to tables
    cells/    cells to labels, numbers and instants
    load/     tables in any layout to meters on a grid

What is detected:

- Encoding: UTF-8, UTF-16, UTF-32; Windows-1252 with a notice.
- Separator: comma, semicolon, tab, bar, or a first line `sep=;`.
- Text around the table: titles and export details (the header must be within 100 rows), units,
  totals, footers, blank rows; blocks that each repeat the header.
- Numbers: `1,234.5`, `1.234,5`, `1 234,5`, `1'234.5`, `1e3`, `(2.5)`, `2.5-`.
- Missing values: blank, `NA`, `n/a`, `null`, `NaN`, `None`, `-`, `#N/A` and the like.
- Dates: `2024-01-31`, `31/01/2024`, `1/31/24`, `31 Jan 2024`, `20240131`, `2024013113`, `2024-01`,
  `2024 Q1`, `2024-W05`, spreadsheet day counts, Unix times.
- Times: `13:30`, `1:30 PM`, `24:00`, `+01:00`, `CEST`, intervals such as `13:30 - 14:00`.
- Split times: a date beside a time, an hour or a settlement period; year, month and day; start and
  end; a column of zones.
"""

from hplug_core.files.attributes import read_meters
from hplug_core.files.forecasts import read_forecasts
from hplug_core.files.formats.encoding import read_text
from hplug_core.files.formats.sources import Source
from hplug_core.files.holidays import read_holidays
from hplug_core.files.inspection import Inspection, inspect_load
from hplug_core.files.load.reader import read_load
from hplug_core.files.load.readings import Readings
from hplug_core.files.matrix import read_matrix
from hplug_core.files.options import ReadOptions
from hplug_core.files.series import read_covariates, read_weather, read_weather_forecasts

__all__ = [
    "Inspection",
    "ReadOptions",
    "Readings",
    "Source",
    "inspect_load",
    "read_covariates",
    "read_forecasts",
    "read_holidays",
    "read_load",
    "read_matrix",
    "read_meters",
    "read_text",
    "read_weather",
    "read_weather_forecasts",
]
