"""Tables whose probabilities nature chooses, or whose outcomes are weighed by their risk."""
