"""Public data sets, tasks and a leaderboard for hplug."""
