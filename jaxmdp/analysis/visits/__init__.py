"""Counting the visits of one policy, with a bound on the error."""
