"""Forecasts as people use them: with units, at another step, wide, in workbooks and drawn."""
