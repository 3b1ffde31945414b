"""Proposals for discounted problems that are made on the host."""
