"""Haurie and L'Ecuyer (1986): their figures for group replacement beside ours.

A growth model with a closed form then goes through the same interface.
"""

import argparse
import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from measure import print_table, timed

import jaxmdp as jm
from jaxmdp import infinite

TABLE_ONE = {
    (0, 0): (11.109, 10.92, 1),
    (2.5, 0): (11.748, 10.09, 1),
    (2.5, 2.5): (12.371, 9.26, 1),
    (5, 0): (12.199, 9.26, 2),
    (5, 2.5): (12.794, 8.42, 2),
    (5, 5): (13.173, 7.59, 3),
    (7.5, 0): (12.553, 8.42, 2),
    (7.5, 2.5): (13.119, 7.59, 2),
    (7.5, 5): (13.455, 6.76, 3),
    (7.5, 7.5): (13.692, 5.92, 3),
    (10, 0): (12.842, 7.59, 2),
    (10, 2.5): (13.388, 6.76, 2),
    (10, 5): (13.692, 5.92, 3),
    (10, 7.5): (13.887, 3.28, 3),
    (10, 10): (14.022, 1.45, 3),
}
OUTPUT = Path(__file__).parent / "output"
OPTIMUM = 11.14943
"""V*(0, 0), extrapolated from two other discretisations."""


def ages(step, last, dimensions=2):
    axis = np.arange(0, last + step / 2, step)
    return infinite.Multilinear([axis] * dimensions, ordered=True)


def table_one(model):
    solution = infinite.solve_continuous(model, [(ages(2.5, 10), 30)])
    states = np.array(list(TABLE_ONE))
    (costs, waits), decisions = solution.stage(states), solution.policy(states)
    # The table lists the cost of replacing one component, whatever the best number is.
    ours = zip(costs + 2, waits, decisions.intervention + 1, strict=True)
    rows = []
    for (state, printed), found in zip(TABLE_ONE.items(), ours, strict=True):
        assert abs(found[0] - printed[0]) < 5.5e-4 and found[2] == printed[2], (state, found)
        text = ("{:.3f} / {:.2f} / {}".format(*printed), "{:.4f} / {:.3f} / {}".format(*found))
        rows.append({"ages": state, "printed G / d / l": text[0], "ours": text[1]})
    print_table(rows)


def worked_example(model):
    schedule = [(ages(2.5, 10), 30), (ages(0.25, 5.25), 15)]
    solution = infinite.solve_continuous(model, schedule, errors=infinite.FinerGrid(4))
    (coarse, fine), terms, origin = solution.history, model.assumption.terms(1), np.zeros(2)
    value, estimate = solution.value(origin), solution.estimate
    sharper = (estimate.lower(origin) - value, estimate.upper(origin) - value)
    replaced = solution.policy([[4.5, 0], [4.5, 4]]).intervention + 1
    rows = [
        ("delta_1", "0.62011", f"{model.assumption.policy_discount:.7f}"),
        ("a priori upper bound", "15.88", f"{terms.high:.5f}"),
        ("n_0", "14", terms.steps),
        ("last change, coarse grid", "0.000075", f"{coarse.change:.7f}"),
        ("last change, step 1/4", "0.00008", f"{fine.change:.7f}"),
        ("V_1(0, 0)", "11.148", f"{value:.5f}"),
        ("delta-, delta+", "0.00073, 0", f"{fine.residuals.below:.5f}, {fine.residuals.above:.5f}"),
        (
            "V* - V_1 by theorem 3.1, estimated",
            "-0.021, 0.002",
            f"{-fine.margins.below:.4f}, {fine.margins.above:.4f}",
        ),
        ("the same at (0, 0) by the sharper bound", "", "{:.4f}, {:.4f}".format(*sharper)),
        ("the policy's loss, estimated", "0.021", f"{estimate.policy_loss:.4f}"),
        ("l at (4.5, 0) and (4.5, 4)", "2, 1", "{}, {}".format(*replaced)),
    ]
    print_table([dict(zip(("quantity", "printed", "ours"), row, strict=True)) for row in rows])


def refined(model):
    model = dataclasses.replace(model, panels=96)
    schedule = [(ages(0.25, 5.25), 40), (ages(1 / 16, 5.25), 14)]
    seconds, solution = timed(lambda: infinite.solve_continuous(model, schedule))
    origin, estimate = np.zeros(2), solution.estimate
    value, lower, upper = solution.value(origin), estimate.lower(origin), estimate.upper(origin)
    assert abs(value - OPTIMUM) < 1e-4 and lower < OPTIMUM < upper and estimate.width < 0.0023
    print(
        f"V*(0, 0) = {value:.6f} (reference {OPTIMUM}), estimated within [{lower:.6f}, {upper:.6f}]"
        f"\nwidest estimated interval {estimate.width:.2g} (printed 0.023); d*(0, 0) = "
        f"{solution.policy(origin).action:.4f}; {len(solution.nodes)} nodes, "
        f"{solution.iterations} sweeps, {seconds:.1f} s"
    )
    return solution


def figure_two(solution, path):
    from matplotlib.figure import Figure

    axis = np.linspace(0, 8, 129)
    oldest, second = np.meshgrid(axis, axis)
    inside, replaced = oldest >= second, np.full(oldest.shape, np.nan)
    states = np.stack([oldest[inside], second[inside]], 1)
    replaced[inside] = solution.policy(states).intervention + 1
    figure = Figure(figsize=(5.5, 5.2), layout="constrained")
    axes = figure.subplots()
    axes.pcolormesh(axis, axis, replaced, cmap="Blues", vmin=0, vmax=4.5)
    for count in (1, 2, 3):
        region = replaced == count
        axes.text(oldest[region].mean(), second[region].mean(), f"replace {count}", ha="center")
    axes.plot([4.5, 4.5], [0, 4], "k.", clip_on=False)
    axes.set(xlabel="age $x_1$", ylabel="age $x_2$", aspect="equal", xlim=(0, 8), ylim=(0, 8))
    axes.set_title("Components to replace, by the ages of the other two")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"the regions of figure 2 are in {path}")


def other_groups():
    rows = []
    # A falling hazard is infinite at age 0, so its nodes crowd there.
    falling = infinite.Multilinear(np.linspace(0, 5, 80) ** 3)
    cases = ((2, 3.0, ages(0.25, 8, 1)), (4, 2.0, ages(1, 8, 3)), (2, 0.7, falling))
    for components, shape, grid in cases:
        model = jm.problems.group_replacement(components, shape=shape)
        solution, origin = infinite.solve_continuous(model, [(grid, 60)]), np.zeros(components - 1)
        rows.append(
            {
                "components": components,
                "shape": shape,
                "nodes": len(solution.nodes),
                "value when new": f"{solution.value(origin):.4f}",
                "estimated width": solution.estimate.width,
                "planned stop": float(solution.policy(origin).action),
            }
        )
    print_table(rows)


def growth(share=0.4, discount=0.9, least=0.02):
    """Save a fraction of the output k^share, and enjoy the logarithm of the rest."""
    model = infinite.ContinuousModel(
        step=lambda k, saved: (jnp.log((1 - saved) * k**share), saved * k**share, discount),
        actions=infinite.Interval(0.1, 0.9),
        low=least,
        high=1.0,
        assumption=infinite.Contracting(discount, low=-1.7, high=0),
    )
    capital, saved = np.geomspace(least, 1, 1001), share * discount
    exact = (np.log(1 - saved) + saved / (1 - saved) * np.log(saved)) / (1 - discount)
    exact = exact + share / (1 - saved) * np.log(capital)
    grid, rows = infinite.Multilinear(np.geomspace(least, 1, 257)), []
    # The objective is concave in the action, so golden sections find its maximum.
    proof = infinite.Monotone(operator_error=1e-6)
    for name, errors, tol in (("proven", proof, 0.02), ("estimated", None, 1e-4)):
        solution = infinite.solve_continuous(model, grid, errors=errors, tol=tol)
        bounds = solution.estimate or solution
        inside = (bounds.lower(capital) <= exact) & (exact <= bounds.upper(capital))
        assert inside.all()
        rows.append(
            {
                "growth model": name,
                "nodes": len(solution.nodes),
                "width": bounds.width,
                "true error": np.abs(solution.value(capital) - exact).max(),
                "closed form inside": inside.all(),
            }
        )
    print_table(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=OUTPUT / "group_replacement.png")
    parser.add_argument("--others", action="store_true", help="solve other groups and laws too")
    arguments, model = parser.parse_args(), jm.problems.group_replacement()
    table_one(model)
    print()
    worked_example(model)
    print()
    figure_two(refined(model), arguments.figure)
    print()
    growth()
    if arguments.others:
        print()
        other_groups()


if __name__ == "__main__":
    main()
