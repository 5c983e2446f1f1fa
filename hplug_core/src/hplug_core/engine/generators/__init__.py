"""Step one: a base forecast for every node."""
