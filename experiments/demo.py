"""Solve a random model with 100,000 states and ten million transitions."""

import time

from workloads import garnet

import jaxmdp as jm

data = garnet()
mdp = jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)
print(f"{mdp.n_states:,} states, {data.transitions.nnz:,} transitions, discount {data.discount}")
for call in ("first call, with compilation", "second call"):
    began = time.perf_counter()
    solution = jm.solve(mdp, jm.Discounted(data.discount))
    print(f"{call}: {time.perf_counter() - began:.2f} s")
print(f"{solution.status} after {solution.iterations} sweeps of {solution.solver}")
print(f"{solution.lower[0]:.9f} <= optimal value of state 0 <= {solution.upper[0]:.9f}")
print(f"the policy loses at most {solution.policy_loss:.1e} from any state")
