"""The undiscounted sum of rewards, and the probability of reaching a set."""
