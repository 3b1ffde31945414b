"""A model that is built again compiles nothing, and never runs the code of another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def build(price, bonus, tabulate):
    """New functions each time. The value is twice the price and `bonus[0]`."""

    def earn(state, action, event, p):
        doubled = jax.lax.fori_loop(0, 1, lambda _, x: 2 * x, p)
        return event, 0.5, jnp.where(action > 0, doubled / 2 + jnp.asarray(bonus)[0], 0)

    options = {"params": price, "tabulate": tabulate, "admissible": lambda s, a, p: a < 2}
    return jm.from_function(2, 3, 2, earn, **options)


def worth(mdp):
    return jm.solve(mdp, jm.Discounted(0.5)).value[0]


@pytest.mark.parametrize("tabulate", [True, False])
def test_new_params_compile_nothing_and_new_constants_are_seen(tabulate, compilations):
    bonus = np.ones(2)
    assert worth(build(1.0, bonus, tabulate)) == pytest.approx(4) and compilations
    compilations.clear()
    assert worth(build(2.0, bonus.copy(), tabulate)) == pytest.approx(6) and not compilations
    bonus[0] = 3
    earlier = build(2.0, bonus, tabulate)
    bonus[0] = 5
    assert worth(earlier) == pytest.approx(10)
