"""The ledger, refits, explanations, decisions and data sources for hplug.

The public names are listed in ``__init__.pyi`` and imported on first use, since every command
imports this package for its hooks.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
