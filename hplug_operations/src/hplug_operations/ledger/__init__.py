"""The record of what a state was given and what it issued, and the jobs that rest on it."""
