from jaxmdp.problems._bus_engine import bus_engine

__all__ = ["bus_engine"]
