"""The cost model: what each method is predicted to take, and the tuning of solvers and driver.

The unit is the time that a Bellman backup takes for one transition, as in `Model.work`. The numbers
were measured on CPUs. They decide only how soon an answer comes, and no bound rests on one.
"""

import math

import numpy as np

from jaxmdp.models.base import Work

# Sweeps under one policy

STEP_WORK = 4e8
"""The most that one step of a solver may cost, so that a concrete solve can stop soon."""
SWEEP_OVERHEAD = 2000
"""The cost of a sweep, beyond its transitions."""
QUICK_RATE = 0.85
"""Where a sweep leaves less than this share of a residual, the target alone should end them."""
SLOW_RATE = 0.93
"""From this share, the selector looks for a better evaluator."""
CRAWLING_RATE = 0.98
"""From this share, float32 is too coarse, and value may have far to travel."""
MOST_STRIKES = 8
"""After so many steps without a smaller Bellman residual, only plain sweeps are made."""
NEAR_FLOOR, RELAPSE = 1024, 64
"""Within so many roundings of the values, a residual that grows by this factor is undone."""
NOISE_ROUNDINGS = 4
"""A residual within this many roundings of the largest value may be no residual at all."""
TRIAL_SWEEPS, SECOND_TRIAL_SWEEPS = 3, 9
"""The sweeps in which an extrapolation must halve the residual, at first and after a failure."""
MANY_STATES = 1 << 14
"""From here sweeps repay being compiled in pairs, and improvements sharing a certificate."""
SHARED_STEPS = 16
"""The most improvements between two certificates on the device."""
CACHED_ENTRIES = 1 << 20
"""Diagonals beat a gather only up to about this many entries, while they stay in the cache."""

# Krylov steps, and exact solves on the device

KRYLOV_LIMIT, HOST_KRYLOV_LIMIT = 128, 16
"""From this limit on sweeps, half of the effort goes to BiCGStab. The host need not compile it."""
EXACT_LIMIT = 32
"""From this limit, an exact solve on the device is tried first, if the model suggests one."""
PROBED_STATES = 256
"""From this size, a traced model that lists no transitions is tried as a tridiagonal one."""
SETTLED_SHARE = 2e-3
"""The share of changed actions below which a policy is worth evaluating by strides."""
STRIDE_STEPS = 3
"""The steps of BiCGStab among which the sweeps of one evaluation are shared."""

WIDE_ROWS = 48
"""From this many entries a row, Krylov steps cost no more than sweeps."""

# Long graphs

LONG_GRAPH = 24
"""A graph is long if some state is so many transitions away from another."""
WIDEST_LOCAL, MOST_NEIGHBOURS = 32, 400
"""A graph is looked into up to so many entries a row, and so many a state."""
NARROW_BAND = 12
"""A band up to this width is solved directly, and a wider one by aggregation."""
HALVINGS, FEWEST_HALVED = 3, 4096
"""Cyclic reduction first drops every second block so many times, from so many states."""
GROUP_STATES, COARSEST = 16, 256
"""The mean size of a group, and the number of groups that is inverted."""
SMOOTHING_SWEEPS, CYCLE_SWEEPS, MOST_CYCLES = 12, 18, 40
"""The sweeps on each level, a cycle's cost in sweeps, and the most cycles."""
MULTILEVEL_REDUCTIONS, MULTILEVEL_SWEEPS = (3e-3, 0.1), 200
"""The range in which aggregation shrinks a residual, and what it typically costs in sweeps."""
SLOWEST_CYCLE = 0.92
"""Cycles are given up once they leave more than this share of a residual, on average."""
WEIGHING_SWEEPS = 12
"""The transposed sweeps that weigh the states of a group."""
KEPT_DIRECTIONS = 4
"""The earlier cycles against which a new one is made orthogonal."""
DRIFTING = 0.6
"""A chain drifts, and does not diffuse, if a pair's likeliest move has this chance on average."""
FRONT_STEPS, FRONT_SHARE = 12, 2e-3
"""If more than this share of the actions changes after so many steps, they follow a slow front."""

# Sweeps in float32 with rivals

RIVAL_GROUP = 8
"""The states that share one rival. Smaller groups cost more in sweeps than they save."""
FLOAT32_REDUCTION, SAMPLED_REDUCTION = 3e-6, 3e-3
"""About the most that sweeps in float32 can shrink a residual by, without and with sampled rows."""
FEW_MISSES = 1.5
"""With fewer better actions than this expected outside the rivals, an evaluation is the last."""
LONG_TAIL, RARE_TAILS, TAIL_SAMPLE = 256, 0.01, 4096
"""Tails of this many entries, on at most this share of the rows, get the mean of such a sample."""

# Work on the host

HOST_CALL = 2e5
"""The overhead of one step on the host."""
HOST_STEPS, HOST_WORK = 16, 2e8
"""The most improvements on the host between two certificates, and their greatest cost."""
NEARBY_SHARE = 1 / 8
"""The share of the states up to which NumPy backs them up sooner than the device does all."""
SHORT_HEAD, DEEPEST_FALL = 4, 4
"""A policy is block-triangular if one state in so many is in its block, and no transition falls
by more than so many times a row's width."""
FAR_STEPS, EARLY_STEPS = 48, 7
"""A guess from shortest paths pays from this mean distance, within so many first steps."""
MOST_CELLS = 1 << 28
"""The largest factorisation, in stored numbers."""
ORDERING_PER_ENTRY, SPARSE_PER_STATE = 60, 400
"""The cost of predicting the fill-in, and the overhead of a sparse factorisation."""
FACTORISATIONS = 6
"""About so many policies are factorised in one run."""
PANEL = 2
"""The columns that SuperLU works on together. Its default suits denser factors than ours."""
FEW_CHANGES = 0.01
"""The last factors are kept while at most this share of the rows has changed since."""
PRECONDITIONED_STEPS, PRECONDITIONED_REDUCTION = 12, 1e-4
"""With them, GMRES gets so many steps to shrink the residual by this factor."""
SMALL_SYSTEM, GMRES_CYCLES = 1000, 10
"""A chain's Poisson equation of more unknowns is first given so many cycles of LGMRES."""
MOST_IMPROVEMENTS = 500
"""Policy iteration on the host has stalled after so many steps."""

# Topological order

BLOCK_STATES = 30_000
"""Small components are joined into blocks of about this many states."""
PASSES = 3
"""The Gauss-Seidel passes between two evaluations. Each failed evaluation doubles them."""
MOST_FAILURES, MOST_IDLE = 8, 4
"""A block is given up after so many failed evaluations, and done after so many idle ones."""
RAISE = {4: 4, 8: 32}
"""By the bytes of a number: how much a reward is raised, as a multiple of its rounding error."""
LOOP_BACKUPS = 10
"""The Bellman backups between two evaluations, in the search for loops that gain."""
SMALL_COMPONENT, WIDEST_SEPARATOR = 2000, 3000
"""A larger component is factorised only if it has a separator of at most this size."""
FEW_RETURNS, MOST_FILL = 64, 1 << 22
"""The most columns, and cells in all, that may fill in when a block keeps its own order."""

# Average reward

ROUND_LENGTH = 20
"""A round of iterations is at most this many times its patience."""
LEAPS = 2
"""After this many stalls a concrete run turns to policy iteration on the host."""
NOISY_MULTIPLE = 32
"""Bounds that stall within this multiple of their rounding error are as good as they get."""
TOUCH = 1 - 1e-9
"""The discount with which a policy is evaluated if that failed without one."""
SWEEPS_ONLY = range(40, 1000)
"""The patience, doubled at each stall, at which a run does without direct solves."""

# The driver

FIRST_CHUNK = 1e8
"""What the backups of a chunk may cost, before any time has been measured."""
LONG_SWEEP, ACCELERATOR_SPEED = 1e9, 30
"""A sweep reports on its way from this cost, or from so many times as much on an accelerator."""
FIRST_REVIEW = 12
"""Runs that end in fewer iterations have nothing to gain from dropping pairs."""
SMALL_BACKUP, LONG_RUN = 20_000, 2e7
"""Optimising the machine code pays from the first cost of a backup, or the second of a run."""
COPY_BACKUPS, RECOMPILING = 8, 3e7
"""Dropping pairs costs so many backups, and this share of compiling for the new shapes."""

# The engines

HOST_PRODUCT, HOST_ITERATION = 1e4, 5e5
"""The host engine's overhead for a product and for an iteration."""
SMALL_PROGRAM, PROGRAM = 7e8, 3e9
"""Compiling the loop without and with optimising it, as work of the host engine."""
REPEATED_WORK = 1e9
"""Solves of one shape move to XLA once their work so far, times their number, has reached this."""


def host_work(entries: int, products: int, iterations: int) -> float:
    """What the host engine has spent."""
    return entries + HOST_PRODUCT * products + HOST_ITERATION * iterations


def compiling(work: Work) -> float:
    """The host engine's work on one run, from which it pays to compile for the rest."""
    return SMALL_PROGRAM if work.sweep < SMALL_BACKUP else PROGRAM + 20 * work.sweep


def sweep_limits(work: Work) -> tuple[int, int]:
    """The lowest and the highest limit on the sweeps under one policy."""
    most = int(max(4, min(4096, STEP_WORK / (work.policy + SWEEP_OVERHEAD))))
    return int(min(most, max(4, 2 * work.sweep / work.policy))), most


def sweeps_per_host_call(work: Work) -> int:
    """The sweeps that take as long as leaving the device does."""
    return math.ceil(HOST_CALL / work.policy)


def factorisation_budget(work: Work, sweeps: float, rate: float, shrink: float) -> float:
    """A few times the `sweeps` that failed to finish, so that a wrong guess wastes little.

    It is less if sweeps at this `rate` would soon `shrink` the bounds far enough.
    """
    left = math.log(shrink) / math.log(rate) if 0 < rate < 1 and 0 < shrink < 1 else np.inf
    return (
        min(4 * sweeps, left / FACTORISATIONS) * work.policy + 4 * work.sweep + 2 * HOST_ITERATION
    )


def is_tiny(n: int) -> bool:
    """Whether factorising costs less than the overhead of the sweeps that it saves."""
    return dense_lu(n) <= HOST_ITERATION


def exact_evaluation_budget(work: Work, iteration: int) -> float:
    """What a factorisation may cost when policy iteration is asked for by name."""
    return max(min(400 * iteration, 4000) * work.policy, 1e6)


def dense_lu(n: int) -> float:
    """Factorising a full matrix."""
    return n**3 / 80 + 4 * n**2 if n**2 <= MOST_CELLS else np.inf


def banded_lu(n: int, head: int, below: int, above: int, entries: int) -> float:
    """Factorising the first `head` rows of a band, and substituting in the rest."""
    height = below + above + 1
    cost = head * (below * height / 5 + 4 * height) + 3 * (n - head) * below + 8 * entries
    return cost if head * height + n * below <= MOST_CELLS else np.inf


def ordering(entries: int) -> float:
    """Reordering a matrix to predict its fill-in."""
    return ORDERING_PER_ENTRY * entries + HOST_ITERATION


def profile_lu(rows: np.ndarray, columns: np.ndarray) -> float:
    """Factorising in the given order, where so many rows and columns are open at each pivot."""
    cells = rows.sum() + columns.sum()
    cost = SPARSE_PER_STATE * len(rows) / 2 + 10 * cells + (rows * columns).sum() / 2
    return cost if cells <= MOST_CELLS else np.inf


def sparse_lu(n: int, entries: int, separator: float = 0) -> float:
    """Factorising in a fill-reducing order: about 20 w a state and w^3 for a separator of w."""
    least = SPARSE_PER_STATE * n + ORDERING_PER_ENTRY * entries
    cost = least + n * separator * min(separator, 20) / 2 + separator**3
    return cost if n * min(separator, 100) + separator**2 <= MOST_CELLS else np.inf
