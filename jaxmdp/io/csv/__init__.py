"""Models as CSV files and data frames."""
