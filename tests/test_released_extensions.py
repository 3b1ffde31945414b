"""A solver, a model and a criterion that use only what the first release documented."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Momentum(jm.Solver):
    """Value iteration that carries on in the direction of its last step."""

    weight: float = 0.3

    def init(self, equation, value):
        return jnp.zeros_like(value)

    def step(self, equation, sweep, last_step):
        step = sweep.updated - sweep.value + self.weight * last_step
        return sweep.value + step, step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ring(jm.Model):
    """Stay, or move one place round a ring. Nothing is stored but the rewards."""

    rewards: jax.Array
    sense = "max"
    pair_shape = property(lambda self: self.rewards.shape)
    dtype = property(lambda self: self.rewards.dtype)
    accuracy = jm.extend.Accuracy(expectation=0, reward=1, reward_error=0)

    def sweep(self, visit, vectors=(), states=None, pairs=None):
        expected = tuple(jnp.stack([v, jnp.roll(v, -1)], 1) for v in vectors)
        return visit(jm.extend.Block(self.rewards, expected, states, pairs))

    def follow(self, choice):
        rewards = self.pick(self.rewards, choice)
        return jm.extend.Chain(rewards, lambda v: jnp.where(choice == 0, v, jnp.roll(v, -1)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Halved(jm.extend.Equation):
    """A discount of one half, with MacQueen's bounds and a generous allowance."""

    model: jm.Model

    def examine(self, vector, active):
        def visit(block):
            return block.best(block.rewards + block.expected[0] / 2), None

        updated, choice = self.model.sweep(visit, (vector,))[0]
        change, slack = updated - vector, jnp.full_like(vector, 1e-5)
        lower, upper = updated + change.min() - slack, updated + change.max() + slack
        return jm.extend.Certificate(updated, choice, lower, upper, 2 * slack, active)

    def follow(self, choice):
        chain = self.model.follow(choice)
        return jm.extend.PolicyEquation(chain.rewards, lambda vector: chain.expect(vector) / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Half(jm.Criterion):
    def equation(self, model):
        return Halved(model)


@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["concrete", "jit"])
@pytest.mark.parametrize(
    ("criterion", "solver"), [(jm.Discounted(0.5), Momentum()), (Half(), None)]
)
def test_they_still_work(criterion, solver, wrap):
    ring = Ring(jnp.array([[0.0, 0.0], [0.0, 0.0], [1.0, 0.0]]))
    solution = wrap(lambda mdp: jm.solve(mdp, criterion, solver, tol=1e-3))(ring)
    truth = np.array([0.5, 1, 2])
    assert solution.converged and solution.policy.tolist() == [1, 1, 0]
    assert (np.asarray(solution.lower) <= truth).all() and (
        truth <= np.asarray(solution.upper)
    ).all()
