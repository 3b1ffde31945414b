from jaxmdp.problems.replacement import group_replacement, machine_replacement
from jaxmdp.problems.service import countable_queue

__all__ = ["countable_queue", "group_replacement", "machine_replacement"]
