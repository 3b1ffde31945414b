"""The sum of rewards over a fixed number of steps."""
