"""Large Markov decision processes on JAX, solved with bounds that provably hold."""
# isort: skip_file

from jaxmdp.criteria.base import Certificate, Criterion, Equation, PolicyEquation
from jaxmdp.criteria.discounted import Discounted
from jaxmdp.errors import ConvergenceWarning, ModelError
from jaxmdp.models.base import Accuracy, Block, Chain, Model
from jaxmdp.models.build import from_dense, from_pairs, from_successors
from jaxmdp.operators import bellman, greedy_policy, q_values
from jaxmdp.simulation import simulate
from jaxmdp.solution import Solution, Status
from jaxmdp.solve import evaluate, solve
from jaxmdp.solvers.base import Solver, Sweep
from jaxmdp.solvers.modified_policy_iteration import ModifiedPolicyIteration
from jaxmdp.solvers.policy_iteration import PolicyIteration
from jaxmdp.solvers.value_iteration import ValueIteration

__all__ = [
    "Accuracy",
    "Block",
    "Certificate",
    "Chain",
    "ConvergenceWarning",
    "Criterion",
    "Discounted",
    "Equation",
    "Model",
    "ModelError",
    "ModifiedPolicyIteration",
    "PolicyEquation",
    "PolicyIteration",
    "Solution",
    "Solver",
    "Status",
    "Sweep",
    "ValueIteration",
    "bellman",
    "evaluate",
    "from_dense",
    "from_pairs",
    "from_successors",
    "greedy_policy",
    "q_values",
    "simulate",
    "solve",
]
from jaxmdp._exports_gen import *  # noqa: F403
from jaxmdp._exports_scale import *  # noqa: F403
from jaxmdp._exports_papers import *  # noqa: F403
from jaxmdp._exports_total import *  # noqa: F403
from jaxmdp._exports_average import *  # noqa: F403
from jaxmdp._exports_deriv import *  # noqa: F403
from jaxmdp._exports_files import *  # noqa: F403
from jaxmdp import plot, problems  # noqa: F401
