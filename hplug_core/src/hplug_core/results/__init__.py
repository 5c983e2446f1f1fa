"""What a backtest, a comparison or a running forecaster found, as the pages show it."""
