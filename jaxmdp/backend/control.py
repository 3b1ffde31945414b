"""Control flow."""

from jaxmdp.backend.engine import cond

__all__ = ["cond"]
