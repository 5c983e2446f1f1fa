"""From a forecast to a decision: why, what if, adjustments, limits and bids."""
