"""The formats that the core offers through the hook ``hplug_readers``."""

from hplug_core.files.readers.green_button import GreenButton
from hplug_core.files.readers.nem12 import Nem12

READERS: dict[str, type] = {"green-button": GreenButton, "nem12": Nem12}
