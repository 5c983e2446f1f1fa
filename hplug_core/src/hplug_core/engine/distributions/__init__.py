"""The uncertainty around the coherent forecasts."""
