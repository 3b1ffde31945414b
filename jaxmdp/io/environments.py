"""Finding a Gymnasium environment's table, and seeing that the environment follows it."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmdp.errors import ModelError

_EPISODES, _STEPS = 1000, 3000
_NOISE = 4
"""Rewards may scatter about the table's by this many standard errors."""


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outermost inwards, and then the environment."""
    while env is not getattr(env, "unwrapped", env) and hasattr(env, "env"):
        yield env
        env = env.env
    yield getattr(env, "unwrapped", env)


def own_attribute(env: Any, name: str) -> tuple[Any, Any]:
    """The outermost layer that itself has this attribute, and its value; or two Nones."""
    for layer in layers(env):
        # Older wrappers pass on whatever they lack.
        if name in getattr(layer, "__dict__", ()) or hasattr(type(layer), name):
            return layer, getattr(layer, name)
    return None, None


def table_of(env: Any) -> Any:
    """The outermost table `P`. One that the environment is seen to depart from is refused."""
    if isinstance(env, Mapping | list | tuple):
        return env
    (owner, table), inner = own_attribute(env, "P"), getattr(env, "unwrapped", env)
    if not isinstance(table, Mapping | list | tuple) or not table:
        raise ModelError(
            f"{type(inner).__name__} has no table P of transitions; only tabular environments "
            "such as FrozenLake, Taxi and CliffWalking have one"
        )
    if owner is not inner:
        return table
    if getattr(inner, "fickle_passenger", False) and getattr(inner, "fickle_probability", 1):
        departure = "a fickle passenger changes destination"
    else:
        departure = _departure(env, table)
    if departure:
        raise ModelError(
            f"the table P leaves out some of what {env} does: {departure}. Write a table that "
            "includes it, or pass env.unwrapped.P to solve the table as it is"
        )
    return table


def _departure(env: Any, table: Any) -> str:
    """Something that a copy of the environment does in random steps, and that its table lacks."""
    gaps, example = [], ""
    for state, action, following, reward, ended in _steps(env, table):
        place = f"in state {state}, action {action}"
        outcomes = [x for x in table[state][action] if x[0] > 0 and (x[1] == following or ended)]
        if not (outcomes := [x for x in outcomes if bool(len(x) > 3 and x[3]) == ended]):
            return f"{place} {'ended in' if ended else 'went on to'} state {following}"
        nearest = min((x[2] for x in outcomes), key=lambda paid: abs(paid - reward))
        if abs(reward - nearest) > 1e-6 * abs(nearest):
            gaps.append(reward - nearest)
            example = f"{place} paid {reward} and not {nearest}"
    # A table may rightly list the mean of a random reward.
    noise = gaps and min(gaps) < 0 < max(gaps)
    return "" if noise and abs(sum(gaps)) < _NOISE * np.linalg.norm(gaps) else example


def _steps(env: Any, table: Any) -> list[tuple[Any, Any, Any, float, bool]]:
    """Each state, action, next state, reward and ending seen. What cannot be run gives none."""
    rng = np.random.default_rng(0)
    steps: list[tuple[Any, Any, Any, float, bool]] = []
    try:
        # A wrapper of an environment that renders may record, and so write files.
        env = env if getattr(env, "render_mode", None) is None else env.unwrapped
        env = copy.deepcopy(env, {id(table): table})
        inner = getattr(env, "unwrapped", env)
        vars(inner)["render_mode"] = None
        # These keep their whole state in `s`, so a run can begin anywhere.
        movable = ".toy_text." in type(inner).__module__

        def seen(observation: Any) -> Any:
            plain = isinstance(observation, int | np.integer | str)
            return observation if plain else inner.s

        for episode in range(_EPISODES):
            if len(steps) == _STEPS:
                break
            state = seen(env.reset(seed=episode)[0])
            if moved := movable and episode % 8 and state == inner.s:
                state = inner.s = int(rng.integers(len(table)))
            for _ in range(min(2 if moved else 30, _STEPS - len(steps))):
                row = table[state]
                keys = row if isinstance(row, Mapping) else range(len(row))
                if not (actions := [action for action in keys if len(row[action])]):
                    break
                action = actions[rng.integers(len(actions))]
                observation, reward, ended, truncated, _ = env.step(action)
                steps.append((state, action, seen(observation), float(reward), bool(ended)))
                state = steps[-1][2]
                if ended or truncated:
                    break
    except Exception:
        pass
    return steps
