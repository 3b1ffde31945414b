"""What counting visits needs of a policy's matrix M, however it is held."""

from types import ModuleType
from typing import Any, Protocol

from jaxmdp.backend.arrays import Array


class Flow(Protocol):
    """M is the policy's transitions, each times its discount. All vectors are `[S]`."""

    @property
    def xp(self) -> ModuleType:
        """The array namespace."""

    @property
    def dtype(self) -> Any:
        """The precision of the arithmetic, which may exceed the model's."""

    @property
    def stochastic(self) -> bool:
        """Whether the rows sum to one before they are discounted."""

    @property
    def exact(self) -> Array:
        """Whether `classes` and `reached` see every transition and every chance to stop."""

    def expect_above(self, vector: Array) -> Array:
        """An upper bound on the exact M v, for v >= 0."""

    def push(self, vector: Array) -> Array:
        """The transposed product M' x."""

    def push_error(self, vector: Array, pushed: Array) -> Array:
        """A bound on the error of each entry of the computed M' x, for x >= 0."""

    def solve(self, kept: Array, right: Array, transposed: bool) -> Array:
        """A proposal for x = right + K x, or K' x, where K is M with each row times `kept`."""

    def classes(self, ended: Array) -> Array:
        """A number below S for each recurrent class, and -1 for the other states."""

    def reached(self, seeds: Array, ended: Array) -> Array:
        """The states that can follow the `seeds`, which are among them."""

    def relevant(self, seeds: Array, ended: Array) -> Array:
        """A closed set that holds the `seeds`, and all the states on which a derivative depends."""

    def frozen(self) -> "Flow":
        """The same without derivatives."""

    def leaving(self, classes: Array) -> Array:
        """Zeros, with the derivatives of each recurrent state's chance to leave its class."""
