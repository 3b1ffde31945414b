"""Model files and other libraries."""
