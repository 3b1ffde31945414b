from jaxmdp import sensitivity
from jaxmdp.checkpoint import Checkpoint
from jaxmdp.models.sharding import from_shards, shard
from jaxmdp.sensitivity.sweeping import sweep

__all__ = ["Checkpoint", "from_shards", "sensitivity", "shard", "sweep"]
