"""The expected discounted sum of rewards."""
