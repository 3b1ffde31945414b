from jaxmdp.io.labels import states_where
from jaxmdp.io.peers import from_gymnasium, from_mdptoolbox, from_quantecon
from jaxmdp.io.reading import read
from jaxmdp.io.saving import load, save
from jaxmdp.io.writing import write

__all__ = [
    "from_gymnasium",
    "from_mdptoolbox",
    "from_quantecon",
    "load",
    "read",
    "save",
    "states_where",
    "write",
]
