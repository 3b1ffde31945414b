"""Solving one problem for many values of its parameters."""
