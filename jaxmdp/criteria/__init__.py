"""Criteria: what is optimised, with the bounds and the elimination test that belong to it."""
