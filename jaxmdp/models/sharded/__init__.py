"""Models whose states are split over devices."""
