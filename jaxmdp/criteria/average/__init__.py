"""The long-run reward per step, and the bias."""
