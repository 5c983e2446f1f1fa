"""Public load data, built from its publishers' files. Each publisher has a module."""
