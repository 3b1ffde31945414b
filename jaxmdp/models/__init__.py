"""Models: the dynamics, in one representation a file."""
