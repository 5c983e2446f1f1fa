"""Step two: a rule corrects each node's base forecast online."""
