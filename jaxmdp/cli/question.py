"""From the options to a model and a criterion."""

import argparse
import difflib
import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxmdp as jm
from jaxmdp.cli import problems
from jaxmdp.cli.arguments import solvers
from jaxmdp.models.names import Names

_READING = (
    "companions",
    "outcome",
    "sheet",
    "decimal",
    "encoding",
    "max_bytes",
    "normalize",
    "substochastic",
)


class Posed(NamedTuple):
    """A model and a criterion, and what they ask in words."""

    model: jm.Model
    criterion: jm.Criterion
    words: str


class Question:
    """What a command line asks.

    Attributes:
        problem: the name of the ready-made problem, if the model is not a file.
        values: each given parameter's values, the discount among them. A sweep has several.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.problem = _problem_name(options.model)
        self._known = {} if self.problem is None else problems.defaults(self.problem)
        typed = dict(options.parameters)
        if getattr(options, "discount", None) is not None:
            typed["discount"] = options.discount
        if unknown := sorted(typed.keys() - self._known.keys() - {"discount"}):
            known = f"it has {', '.join(self._known)}" if self._known else "a file has none"
            raise ValueError(f"{options.model} has no parameter {unknown[0]}; {known}")
        self.values = {
            name: problems.parse_values(name, text, self._known.get(name, 0.0))
            for name, text in typed.items()
        }
        if options.command != "info":
            self._check_criterion()

    def shapes_model(self, name: str) -> bool:
        """Whether the model is built from this parameter, as it may be from a discount."""
        return name in self._known

    def single_values(self) -> dict[str, Any]:
        """The parameters, for a command that takes one value of each."""
        for name, values in self.values.items():
            if len(values) > 1:
                raise ValueError(
                    f"{name} has {len(values)} values; give one, with a decimal point, or use "
                    "jaxmdp sweep"
                )
        return {name: values[0] for name, values in self.values.items()}

    def _check_criterion(self) -> None:
        options = self.options
        chosen = [
            name for name in ("average", "total", "reach") if getattr(options, name) is not None
        ]
        if chosen and "discount" in self.values:
            raise ValueError(f"--discount does not go with --{chosen[0]}; give one of them")
        if options.horizon is not None and chosen not in ([], ["reach"]):
            raise ValueError(f"--horizon does not go with --{chosen[0]}; give one of them")
        for option, needed in (("avoid", "reach"), ("missed", "total")):
            if getattr(options, option) is not None and getattr(options, needed) is None:
                raise ValueError(f"--{option} needs --{needed}")
        if not (chosen or self.problem or "discount" in self.values or options.horizon is not None):
            raise ValueError(
                "give a criterion: --discount D, --average, --total, --reach LABEL or --horizon N"
            )

    def load(self, values: dict[str, Any]) -> tuple[jm.Model, jm.Criterion | None]:
        """The model, and a ready-made problem's usual criterion."""
        model, usual = self._open(values)
        if (nature := self.options.nature) is None or nature == getattr(model, "nature", None):
            return model, usual
        if model.is_linear:
            self._refuse_options({"nature": nature})
        return model.replace(nature=nature), usual

    def _open(self, values: dict[str, Any]) -> tuple[jm.Model, jm.Criterion | None]:
        options = self.options
        reading = {name: getattr(options, name) for name in _READING}
        if self.problem is not None:
            self._refuse_options(reading | {"reward": options.reward})
            parameters = {name: value for name, value in values.items() if name in self._known}
            precision = {"dtype": options.dtype} if options.dtype else {}
            return problems.build(self.problem, parameters | precision)
        if Path(options.model).suffix.lower() != ".npz":
            sense = getattr(options, "sense", None)
            with warnings.catch_warnings():
                if options.command == "info":
                    warnings.filterwarnings("ignore", ".*record no sense")
                return jm.read(
                    options.model, options.reward, sense, dtype=options.dtype, **reading
                ), None
        self._refuse_options(reading | {"dtype": options.dtype})
        model = jm.load(options.model)
        if not isinstance(model, jm.Model):
            raise ValueError(f"{options.model} holds a solution, not a model; open it with jm.load")
        if options.reward is None:
            return model, None
        if options.reward not in (rewards := getattr(model.description, "rewards", {})):
            raise ValueError(f"there is no reward model {options.reward!r} among {list(rewards)}")
        return model.replace(rewards=rewards[options.reward]), None

    def _refuse_options(self, given: dict[str, Any]) -> None:
        for name, value in given.items():
            if value is not None and value is not False:
                option = "companion" if name == "companions" else name.replace("_", "-")
                raise ValueError(f"--{option} does not apply to {self.options.model}")

    def pose(self, model: jm.Model, usual: jm.Criterion | None, discount: Any) -> Posed:
        """Apply the sense and the criterion that the options ask for."""
        options = self.options
        of_states = options.reach is not None or bool(options.average)
        sense = options.sense or ("max" if of_states else model.sense)
        model = model if sense == model.sense else model.replace(sense=sense)
        if options.reach is not None:
            avoid = None if options.avoid is None else jm.states_where(model, options.avoid)
            target = jm.states_where(model, options.reach)
            criterion: Any = jm.Reach(target, avoid, within=options.horizon)
            words = f"probability of reaching {options.reach}"
            words += "" if options.horizon is None else f" within {options.horizon} steps"
            words += "" if avoid is None else f" while avoiding {options.avoid}"
        elif options.average:
            model = _paying_in(model, jm.states_where(model, options.average))
            criterion, words = jm.Average(), f"long-run share of time in {options.average}"
        else:
            criterion, words = self._of_rewards(model, usual, discount)
        words += "" if model.is_linear else f", if nature does her {vars(model)['nature']}"
        return Posed(model, criterion, f"{'maximum' if sense == 'max' else 'minimum'} {words}")

    def _of_rewards(
        self, model: jm.Model, usual: jm.Criterion | None, discount: Any
    ) -> tuple[jm.Criterion, str]:
        options, reward = self.options, self._reward_words(model)
        if options.horizon is not None:
            if isinstance(usual, jm.FiniteHorizon):
                raise ValueError(f"{options.model} has its own horizon; set it with steps=N")
            criterion = jm.FiniteHorizon(options.horizon, 1.0 if discount is None else discount)
            return criterion, f"{reward} of {options.horizon} steps{_at(discount)}"
        if options.total is not None:
            target = jm.states_where(model, options.total) if options.total else None
            words = f"total {reward}" + (f" until {options.total}" if options.total else "")
            if options.missed:
                words += f" (missing it scores {options.missed})"
            elif options.total:
                words += " (missing it scores what was collected; PRISM uses --missed inf)"
            return jm.Total(target, options.missed and float(options.missed)), words
        if options.average is not None:
            usual = jm.Average()
        elif discount is not None and not isinstance(usual, jm.FiniteHorizon):
            usual = jm.Discounted(discount)
        if usual is None:
            raise ValueError(
                f"{options.model} has no usual criterion; give one, such as --discount"
            )
        if isinstance(usual, jm.FiniteHorizon):
            return usual, f"{reward} of {usual.steps} steps{_at(usual.discount)}"
        if isinstance(usual, jm.Discounted):
            return usual, f"discounted {reward}{_at(usual.discount)}"
        return usual, f"{type(usual).__name__.lower()} {reward}"

    def _reward_words(self, model: jm.Model) -> str:
        rewards = getattr(model.description, "rewards", None)
        if rewards == {}:
            warnings.warn(f"{self.options.model} has no rewards, so all are 0", stacklevel=1)
        name = self.options.reward or getattr(model.description, "reward", None)
        if name and name.lower() not in ("reward", "cost"):
            return f"reward {name!r}"
        return name.lower() if name else "reward" if model.sense == "max" else "cost"

    def settings(self) -> dict[str, Any]:
        """The keywords that `solve` and `sweep` share."""
        names = ("tol", "rtol", "max_iterations", "time_limit", "checkpoint", "progress")
        solver = self.options.solver and solvers()[self.options.solver]()
        return {name: getattr(self.options, name) for name in names} | {"solver": solver}

    def state(self, model: jm.Model) -> int | None:
        """The state to report on."""
        if self.options.state is None:
            return model.initial_state
        grid, text = Names.of(model).states, self.options.state
        if grid is not None and "=" in text:
            return _grid_state(grid, text)
        states = np.flatnonzero(jm.states_where(model, text))
        if len(states) != 1:
            raise ValueError(f"--state {self.options.state} names {len(states)} states; name one")
        return int(states[0])


def _grid_state(grid: jm.Grid, text: str) -> int:
    """A point of a grid, written as it is printed: (price=1.5, stock=[0, 2])."""
    parts = re.findall(r"(\w+)\s*=\s*(\[[^\]]*\]|[^\s,&()]+)", text)
    try:
        point = {name: json.loads(value) for name, value in parts}
    except ValueError:
        raise ValueError(f"--state {text}: write a state as in {grid.describe(0)}") from None
    return int(grid.index(point))


def _at(discount: Any) -> str:
    return f" at discount {discount}" if isinstance(discount, float) else ""


def _problem_name(model: str) -> str | None:
    """A file goes before a problem of the same name."""
    path, names = Path(model), problems.problem_names()
    if model.replace("-", "_") in names and not path.is_file():
        return model.replace("-", "_")
    if not path.exists() and model.replace("-", "_").isidentifier():
        close = difflib.get_close_matches(model, names, 1)
        hint = f"did you mean {close[0]}?" if close else f"the problems are {', '.join(names)}"
        raise ValueError(f"{model}: there is no such file or problem to solve here; {hint}")
    if not path.exists():
        raise ValueError(f"{model}: there is no such file")
    return None


def _paying_in(model: Any, states: np.ndarray) -> jm.Model:
    """The model with reward 1 in the given states and 0 in the others."""
    table = model.to_table() if hasattr(model, "to_table") else model
    return table.replace(rewards=on_pairs(table, states, -table.sign * np.inf))


def on_pairs(model: Any, values: np.ndarray, inadmissible: float) -> np.ndarray:
    """Each state's value on its admissible pairs, shaped like the rewards."""
    pairs = getattr(model, "nominal", model).pairs()
    spread = np.full(model.pair_shape, inadmissible, float)
    spread.flat[pairs.sources] = values[pairs.states]
    return spread
