"""The public names and signatures are kept for good.

After adding to the interface, renew the pinned list with `python tests/test_interface.py`.
No line of it may change or go, except to gain a parameter that has a default.
"""

import enum
import inspect
import re
from pathlib import Path

import jaxmdp as jm
from jaxmdp.analysis.occupancy import Occupancy
from jaxmdp.analysis.simulation import Trajectories
from jaxmdp.constrained.results import ConstrainedSolution, Front, Mixture
from jaxmdp.criteria.average.bias import BiasSolution
from jaxmdp.criteria.discounted.soft import SoftSolution
from jaxmdp.criteria.solution import History
from jaxmdp.discounting.monotone import MonotoneSolution
from jaxmdp.discounting.transformations import Transformed
from jaxmdp.infinite import countable, replacement, result
from jaxmdp.io.description import FileDescription
from jaxmdp.models.generated.model import Generated
from jaxmdp.models.table.model import Table
from jaxmdp.sensitivity import converging, design, nested, parametric
from jaxmdp.sensitivity.sweeps import results

PINNED = Path(__file__).with_name("interface.txt")

MEMBERS = {
    jm.Criterion: "equation solve",
    jm.Discounted: "semi_markov",
    jm.Grid: "coordinates describe index names point reshape shape size",
    jm.HordijkTijms: "bounds",
    jm.Model: "accuracy description dtype follow index initial_state labels n_states pair_shape "
    "pick replace sample sense sweep to_pairs transition_shape",
    jm.PolicyChain: "classes limiting matrix n_classes periods stationary",
    jm.Solver: "init step",
    jm.extend.Block: "best spread total",
    jm.extend.Equation: "examine follow model",
    jm.infinite.Approximation: "evaluate fit nodes refined",
    jm.infinite.ContinuousModel: "scanned",
    jm.infinite.RenewalModel: "scanned",
}
"""What is promised of a public class beside its constructor. Its other members are internal."""

RESULTS = {
    jm.Solution: "active assumption bias converged engine history iterations lower policy "
    "policy_loss selection solver status to_frame upper value values",
    jm.extend.Sweep: "choice iteration shrink updated value",
}
"""Public classes that are only read, so that their constructors are not promised."""

RETURNED = {
    Table: "replace",
    Generated: "actions footprint replace states tabulated to_table",
    FileDescription: "name_actions reward rewards state_names",
    History: "active lower upper width",
    BiasSolution: "terms",
    SoftSolution: "log_probabilities probabilities",
    Trajectories: "actions returns rewards running states",
    Occupancy: "error pairs states",
    ConstrainedSolution: "converged costs iterations lower mixture multipliers policy status upper "
    "value",
    Mixture: "policies probabilities",
    Front: "converged gap iterations points policies status",
    parametric.Ranging: "breakpoints high low policies",
    MonotoneSolution: "iterate",
    nested.LevelSolution: "attains",
    Transformed: "criterion mdp offset restore scale",
    results.SweepResult: "at axes bias converged errors iterations lower n_states "
    "parameters policy policy_changes policy_loss policy_regions shape states status to_frame "
    "upper value values",
    converging.ConvergingSolution: "gaps iterate near_best needed",
    design.Design: "converged cost design lower solution trials upper",
    design.Trial: "design lower sweeps upper",
    countable.CountableSolution: "converged lower policy policy_loss states status truncation "
    "upper value whole_policy",
    result.ContinuousSolution: "active converged estimate iterations lower nodes policy "
    "policy_loss status upper value width",
    result.Estimate: "active lower met policy_loss upper width",
    result.Decision: "action intervention",
    replacement.ControlLimit: "converged iterations limit lower status upper value",
}
"""What is promised of the objects that functions return. The classes' own names are not."""

INTERNAL_FIELDS = {
    jm.extend.Block: {"owners"},
    jm.extend.Certificate: {"headway", "scores"},
    jm.extend.PolicyEquation: {"project", "direction"},
}


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(
            default, (int, float, str, tuple, type(None))
        )
        return parameter.replace(annotation=parameter.empty, default=default if simple else ...)

    hidden = INTERNAL_FIELDS.get(function, ())
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters if p.name not in hidden]))


def members(name, kind, listed):
    fields = {field for base in kind.__mro__ for field in inspect.get_annotations(base)}
    for member in listed.split():
        value = None if member in fields else getattr(kind, member)
        yield f"{name}.{member}" + (signature(value) if callable(value) else "")


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        yield name if thing in RESULTS else name + signature(thing)
        yield from members(name, thing, (MEMBERS | RESULTS).get(thing, ""))
    else:
        yield name + (signature(thing) if inspect.isroutine(thing) else "")


def interface():
    lines = list(describe("jm", jm))
    for kind, listed in RETURNED.items():
        lines += members(f"<{kind.__name__}>", kind, listed)
    return lines


def test_the_interface_is_as_pinned():
    assert interface() == PINNED.read_text().splitlines()


def test_the_manual_mentions_every_public_name():
    pages = (PINNED.parents[1] / "docs").rglob("*.md")
    words = set(re.findall(r"\w+", " ".join(page.read_text() for page in pages)))
    names = {re.split(r"[( ]", line)[0].rpartition(".")[2] for line in interface()}
    assert names - words == set()


def test_tab_completion_shows_what_a_user_needs():
    shown = {name for name in dir(jm.problems.forest()) if not name.startswith("_")}
    assert {"n_states", "replace", "to_pairs"} <= shown
    assert not shown & {"bare", "follow", "layout", "slot_rewards", "sweep", "work"}


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
