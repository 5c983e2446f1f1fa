"""From the cells of a table to labels, numbers and instants."""
