"""Large Markov decision processes on JAX, solved with bounds that provably hold.

In shapes, `S` is the number of states, `A` of actions and `K` of successors of a state-action
pair. Data by pair has the model's `pair_shape`: `[S, A]`, or `[L]` for a list of L pairs.

The examples take these imports as given:

    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxmdp as jm
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxmdp.criteria.average.bias import BiasOptimal
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.horizon.criterion import FiniteHorizon
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.criteria.total.criterion import Total
from jaxmdp.criteria.total.reach import Reach
from jaxmdp.driver.checkpoint import Checkpoint
from jaxmdp.errors import ConvergenceWarning, ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized
from jaxmdp.models.table.build import from_dense, from_pairs, from_successors
from jaxmdp.solve import evaluate, solve
from jaxmdp.solvers.average.hastings import Hastings
from jaxmdp.solvers.average.hordijk_tijms import HordijkTijms
from jaxmdp.solvers.base import Solver
from jaxmdp.solvers.policy_iteration import ModifiedPolicyIteration, PolicyIteration
from jaxmdp.solvers.value_iteration import ValueIteration

if TYPE_CHECKING:
    from jaxmdp import discounting, extend, infinite, plot, problems, robust, sensitivity
    from jaxmdp.analysis.chain import PolicyChain
    from jaxmdp.analysis.occupancy import occupancy
    from jaxmdp.analysis.operators import bellman, greedy_policy, q_values
    from jaxmdp.analysis.simulation import simulate
    from jaxmdp.constrained.front import pareto
    from jaxmdp.constrained.limits import solve_constrained
    from jaxmdp.io.archive.saving import load, save
    from jaxmdp.io.labels import states_where
    from jaxmdp.io.peers import from_gymnasium, from_mdptoolbox, from_quantecon
    from jaxmdp.io.reading import read
    from jaxmdp.io.writing import write
    from jaxmdp.models.continuous.build import from_rates
    from jaxmdp.models.generated.axes import Interpolated
    from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates, from_function
    from jaxmdp.models.generated.grid import Grid
    from jaxmdp.models.named.build import explore, from_dict
    from jaxmdp.models.sharded.build import from_shards, shard
    from jaxmdp.sensitivity.sweeps.sweeping import sweep

__all__ = [
    "Average",
    "BiasOptimal",
    "Chance",
    "Checkpoint",
    "ConvergenceWarning",
    "Criterion",
    "Decision",
    "Discounted",
    "FiniteHorizon",
    "Grid",
    "Interpolated",
    "Hastings",
    "HordijkTijms",
    "Model",
    "ModelError",
    "ModifiedPolicyIteration",
    "PolicyChain",
    "PolicyIteration",
    "Randomized",
    "Reach",
    "Solution",
    "Solver",
    "Status",
    "Total",
    "ValueIteration",
    "bellman",
    "discounting",
    "evaluate",
    "explore",
    "extend",
    "from_afterstates",
    "from_dense",
    "from_dict",
    "from_function",
    "from_gymnasium",
    "from_mdptoolbox",
    "from_pairs",
    "from_quantecon",
    "from_rates",
    "from_shards",
    "from_successors",
    "greedy_policy",
    "infinite",
    "load",
    "occupancy",
    "pareto",
    "plot",
    "problems",
    "q_values",
    "read",
    "robust",
    "save",
    "sensitivity",
    "shard",
    "simulate",
    "solve",
    "solve_constrained",
    "states_where",
    "sweep",
    "write",
]

_ON_FIRST_USE = {
    "analysis.chain": "PolicyChain",
    "analysis.occupancy": "occupancy",
    "analysis.operators": "bellman greedy_policy q_values",
    "analysis.simulation": "simulate",
    "constrained.front": "pareto",
    "constrained.limits": "solve_constrained",
    "io.archive.saving": "load save",
    "io.labels": "states_where",
    "io.peers": "from_gymnasium from_mdptoolbox from_quantecon",
    "io.reading": "read",
    "io.writing": "write",
    "models.continuous.build": "from_rates",
    "models.generated.axes": "Interpolated",
    "models.generated.dynamics": "Chance Decision from_afterstates from_function",
    "models.generated.grid": "Grid",
    "models.named.build": "explore from_dict",
    "models.sharded.build": "from_shards shard",
    "sensitivity.sweeps.sweeping": "sweep",
}
"""The modules that solving a table does not need, with their names. Subpackages wait too."""


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxmdp' has no attribute {name!r}")
    for module, names in _ON_FIRST_USE.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"jaxmdp.{module}"), name)
            return globals()[name]
    return importlib.import_module(f"jaxmdp.{name}")


def __dir__() -> list[str]:
    return __all__
