"""Reading users' files: load, meters, weather, covariates, holidays, forecasts and matrices.

Whatever can be detected is. Whatever is merged, skipped or assumed is notified, and whatever is
ambiguous raises an `InputError` that names the file and the option that settles it.

    formats/  bytes to tables
    cells/    cells to labels, numbers and instants
    load/     tables in any layout to meters on a grid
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
