"""Models whose best action rises with an axis of the states, and the search that uses it."""
