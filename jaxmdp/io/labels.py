"""Sets of states from expressions over a model's labels."""

import re

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model

_TOKEN = re.compile(r'"[^"]*"|[()!&|]|[^\s()!&|"]+|"')
_DEEPEST = 100


def states_where(mdp: Model, expression: str) -> np.ndarray:
    """The states at which an expression over the model's labels holds.

    Args:
        mdp: the model.
        expression: such as `finished & !(agree | "time out")`. `!` binds most tightly, then `&`,
            then `|`. A word is a label, or else the name of a state, or its number if states have
            no names, or `true` or `false`. Quotes protect any other characters.

    Returns:
        A bool `[S]`, such as `Total` and `Reach` take.

    Raises:
        ModelError: if the expression is malformed, or a word is unknown.

    Examples:
        >>> mdp = jm.from_dict({"play": {"go": [(1.0, "won", 0.0)]}, "won": {}, "lost": {}})
        >>> jm.states_where(mdp, "terminal & !lost").tolist()
        [False, True, False]
    """
    if not (isinstance(mdp, Model) and isinstance(expression, str)):
        raise TypeError('give a model and some text, as in states_where(mdp, "goal & !lost")')
    if (whole := _named(mdp, expression)) is not None:
        return whole.copy()
    parser = _Parser(mdp, expression)
    states = parser.either(0)
    if parser.tokens:
        raise parser.unexpected("& or |")
    return states.copy()


def _named(mdp: Model, word: str) -> np.ndarray | None:
    if word in mdp.labels:
        return np.asarray(mdp.labels[word])
    names = mdp.description.state_names
    if names is not None:
        # A name that is not text, such as a tuple, goes by how it prints.
        for texts in (names, map(str, names)):
            if (found := np.array([isinstance(t, str) and t == word for t in texts])).any():
                return np.arange(mdp.n_states) == np.argmax(found)
    if names is None and re.fullmatch("[0-9]{1,18}", word) and int(word) < mdp.n_states:
        return np.arange(mdp.n_states) == int(word)
    return np.full(mdp.n_states, word == "true") if word in ("true", "false") else None


class _Parser:
    """Recursive descent. The next token is the last in the list."""

    def __init__(self, mdp: Model, expression: str) -> None:
        self.mdp, self.expression = mdp, expression
        self.tokens = _TOKEN.findall(expression)[::-1]

    def unexpected(self, expected: str) -> ModelError:
        found = repr(self.tokens[-1]) if self.tokens else "the end"
        return ModelError(f"in {self.expression!r}: found {found}; expected {expected}")

    def accept(self, token: str) -> bool:
        return self.tokens[-1:] == [token] and bool(self.tokens.pop())

    def either(self, depth: int) -> np.ndarray:
        states = self.both(depth)
        while self.accept("|"):
            states = states | self.both(depth)
        return states

    def both(self, depth: int) -> np.ndarray:
        states = self.single(depth)
        while self.accept("&"):
            states = states & self.single(depth)
        return states

    def single(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            raise ModelError(f"the expression is nested more than {_DEEPEST} deep; simplify it")
        if self.accept("!"):
            return ~self.single(depth + 1)
        if self.accept("("):
            states = self.either(depth + 1)
            if not self.accept(")"):
                raise self.unexpected("a closing parenthesis")
            return states
        if not self.tokens or self.tokens[-1] in ("&", "|", ")", '"'):
            raise self.unexpected("a label")
        word = self.tokens.pop().strip('"')
        if (named := _named(self.mdp, word)) is None:
            known = ", ".join(map(repr, list(self.mdp.labels)[:30])) or "none"
            raise ModelError(f"there is no label or state {word!r}; the model's labels are {known}")
        return named
