"""The top of the live page: what is coming, and why."""
