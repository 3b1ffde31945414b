from jaxmdp.problems._moving_interest import moving_interest
from jaxmdp.problems._replacement import group_replacement, machine_replacement
from jaxmdp.problems._service import countable_queue

__all__ = ["countable_queue", "group_replacement", "machine_replacement", "moving_interest"]
