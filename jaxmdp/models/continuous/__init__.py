"""Models in continuous time, from transition rates."""
