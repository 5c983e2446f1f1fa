"""The backtest, and the files that it writes."""
