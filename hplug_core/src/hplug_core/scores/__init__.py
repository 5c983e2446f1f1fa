"""Every score, from sums of errors to tests of significance."""
