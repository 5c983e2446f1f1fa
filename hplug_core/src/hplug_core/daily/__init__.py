"""Daily operation: fit once, then update and forecast."""
