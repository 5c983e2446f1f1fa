"""The report of a backtest, and each of its figures. They need the ``report`` extra.

Every ``plot_`` function takes a `Results` and returns a matplotlib `Figure` that pyplot knows
nothing of. The names are listed in ``__init__.pyi`` and imported on first use.

In a large study, the figures have these limits:

- Table and chart: At most 2,000 nodes, and 9 MB of series rounded to four digits. The top levels go
  in first, then the worst and best nodes, then the rest. The page says what is left out.
- Regret: The oracles use the first 200 nodes from the top of the hierarchy, and at most one node
  for every four scored steps. They are fitted to at most 6,000 steps, drawn at random. The page
  says when either applies. To fit the coherent oracle, a missing observation is replaced by the
  final forecast; it is never scored.
- Gains: 12 levels; the tables have them all.
- Weights: the largest 6 by name, and the next 40 in grey.
- Profiles: 3 levels, and the 16 largest segments of each.
- Standardization, correlations: 200 features, evenly spaced.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
