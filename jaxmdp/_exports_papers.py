from jaxmdp import discounting, infinite

__all__ = ["discounting", "infinite"]
