"""Proposals for the average-reward criteria."""
