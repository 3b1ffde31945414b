"""Implicit derivatives of a solution. `rule.py` attaches them."""
