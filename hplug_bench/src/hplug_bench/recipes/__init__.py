"""Whole recipes on public benchmarks, beside the published records."""
