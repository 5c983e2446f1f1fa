"""First contact: a study chosen from what the files show."""
