"""Rules on one series: the convex base, losses, calibration, `mix` and the oracles."""
