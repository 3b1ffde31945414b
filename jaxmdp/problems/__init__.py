"""Ready-made models, written with the public interface."""

from jaxmdp.problems._bus_engine import bus_engine
from jaxmdp.problems._forest import forest
from jaxmdp.problems._growth import growth
from jaxmdp.problems._inventory import inventory
from jaxmdp.problems._life_cycle import life_cycle
from jaxmdp.problems._moving_interest import moving_interest
from jaxmdp.problems._perishable import perishable
from jaxmdp.problems._queue import queue
from jaxmdp.problems._replacement import group_replacement, machine_replacement
from jaxmdp.problems._savings import savings
from jaxmdp.problems._service import countable_queue
from jaxmdp.problems._tauchen import rouwenhorst, tauchen
from jaxmdp.problems._two_products import two_products

DISCOUNTS: dict[str, float | None] = {
    "forest": 0.9,
    "growth": 0.95,
    "inventory": 0.995,
    "perishable": 0.99,
    "queue": 0.9995,
    "savings": 0.98,
    "two_products": None,
}
"""The discount with which each problem is usually solved. None stands for the average reward."""

__all__ = [
    "DISCOUNTS",
    "bus_engine",
    "countable_queue",
    "forest",
    "group_replacement",
    "growth",
    "inventory",
    "life_cycle",
    "machine_replacement",
    "moving_interest",
    "perishable",
    "queue",
    "rouwenhorst",
    "savings",
    "tauchen",
    "two_products",
]
