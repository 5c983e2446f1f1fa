"""From bytes to tables: compression, encodings, separators, sheets and headers."""
