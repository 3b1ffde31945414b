"""Models whose transitions are stored."""
