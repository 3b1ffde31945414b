"""Policy evaluation: one method a file."""
