"""From tables in any layout to meters on a grid of steps, without holding them all in memory."""
