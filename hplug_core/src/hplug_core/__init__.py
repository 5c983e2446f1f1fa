"""Online hierarchical forecasting: protocols, plugins, the loop and the jobs built on it.

The public names are listed in ``__init__.pyi`` and imported on first use, so that the command
line starts at once.
"""

import lazy_loader

from hplug_core import _moved

__version__ = "0.1.0"

_moved.forward_old_paths()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
