"""Solvers: they propose the next vector, and the criterion certifies it."""
