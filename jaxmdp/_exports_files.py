from jaxmdp.io.labels import states_where
from jaxmdp.io.reading import read

__all__ = ["read", "states_where"]
