"""The engine, and its stages in the order that the data pass through them."""
