"""Models whose transitions come from functions."""
