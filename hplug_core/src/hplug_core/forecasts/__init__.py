"""Forecasts as plain data: what the engine gives, and what is scored and written."""
