"""Files and other libraries. The parsers, and PyArrow with them, are imported on first use."""
