"""Screening, filling and summing the meters: meters × time in, nodes × time out."""
