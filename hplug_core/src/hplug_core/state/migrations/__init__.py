"""From each released format to the next, on plain data. No class of today's is used here."""

from collections.abc import Callable

from hplug_core.state.migrations.from_1 import Data, from_1
from hplug_core.state.migrations.from_2 import from_2

MIGRATIONS: dict[int, Callable[[Data], Data]] = {1: from_1, 2: from_2}
"""By the format that each starts from."""
