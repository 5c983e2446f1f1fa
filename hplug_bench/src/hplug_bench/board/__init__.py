"""The leaderboard: tasks with frozen experts, every entry run on them, and the standings."""
