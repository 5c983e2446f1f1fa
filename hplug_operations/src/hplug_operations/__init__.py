"""The ledger, refits, explanations, decisions and data sources for hplug."""
