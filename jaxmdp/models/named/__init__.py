"""Models whose states and actions have names, from plain Python."""
