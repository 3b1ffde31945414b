"""Generated models beside mdpax and QuantEcon, each run in a new process.

    python experiments/generated.py --mdpax PYTHON [CASE ...]

Cold times cover building, compiling and solving, and leave out the imports. Warm times are of a
second solve. The cases of a million states or more take minutes, and run only if named.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from measure import in_new_process, print_table

RUNS = str(Path(__file__).with_name("generated_runs.py"))


def run(name, python=sys.executable, **arguments):
    return in_new_process(RUNS, name, json.dumps(arguments), python=python)


def row(case, result, **more):
    return {
        "case": case,
        "states": f"{result['states']:,}",
        "first value": f"{result['value'][0]:.5f}",
        "sweeps": result["sweeps"],
        "cold (s)": result["cold"],
        "warm (s)": result["warm"] or "",
        "peak (GiB)": result["GiB"],
        **more,
    }


def beside_mdpax(case, own, peer):
    """If mdpax was stopped, its time is only a lower bound and it has no policy to compare."""
    stopped = peer["policy"] is None
    if not stopped:
        same = np.mean(np.array(own["policy"]) == peer["policy"])
        assert same > 0.999, f"the policies agree in only {same:.2%} of the states"
    bound = "more than " if stopped else ""
    return row(
        case,
        own,
        **{
            "mdpax (s)": f"{bound}{peer['cold']:.3g}",
            "cold ratio": f"{bound}{peer['cold'] / own['cold']:.3g}",
            "same actions": "" if stopped else f"{same:.2%}",
        },
    )


def perishable(options):
    sizes = {"life": 3, "lead_time": 2}
    own = {name: run("ours", problem=name, **sizes) for name in ("perishable", "naive_perishable")}
    assert all(abs(result["value"][0] + 1576.9120344) < 1e-4 for result in own.values())
    peer = run("mdpax", options.mdpax, problem="perishable", limit=options.limit)
    print_table([beside_mdpax(name, result, peer) for name, result in own.items()])
    if peer["policy"] is None:
        needed = run("plain_sweeps", **sizes)["sweeps"]
        whole = peer["setup"] + (peer["cold"] - peer["setup"]) * needed / max(peer["sweeps"], 1)
        print(
            f"\nmdpax was stopped in sweep {peer['sweeps']} of about {needed}. At that pace it "
            f"would take an estimated {whole:.0f} s; --limit 0 lets it finish."
        )


def two_products(options):
    own = run("ours", problem="two_products")
    assert abs(own["value"][0] - 4.5032031) < 1e-4
    peer = run("mdpax", options.mdpax, problem="two_products", limit=2 * options.limit)
    assert peer["policy"] is None or abs(peer["gain"] - own["value"][0]) < 1e-3
    print_table([beside_mdpax("two_products", own, peer)])


def savings(options):
    methods = [("mpi", 100)] + [("mpi", 20), ("mpi", 300), ("pi", 0)] * options.all_methods
    own, peer = run("ours", problem="savings"), run("quantecon", methods=methods)
    assert np.allclose(own["value"], peer["value"], rtol=0, atol=1e-5)
    best = min(peer["warm"], key=peer["warm"].get)
    more = {
        "QuantEcon cold (s)": peer["cold"],
        "QuantEcon warm (s)": f"{peer['warm'][best]:.3g} ({best})",
        "QuantEcon (GiB)": peer["GiB"],
        "cold ratio": peer["cold"] / own["cold"],
        "warm ratio": peer["warm"][best] / own["warm"],
    }
    print_table([row("savings", own, **more)])


def alone(problem, **sizes):
    return lambda _: print_table([row(problem, run("ours", problem=problem, warm=False, **sizes))])


CASES = {
    "perishable": perishable,
    "two_products": two_products,
    "savings": savings,
    "medium": alone("perishable", life=4, lead_time=2),
    "million": alone("perishable", life=5, lead_time=2),
    "million_two_products": alone("two_products", life=3, means=(7, 3), max_orders=(20, 4)),
    "sixteen_million": alone("two_products", life=3, means=(5, 5), max_orders=(15, 15)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES)[:4], help=", ".join(CASES))
    parser.add_argument("--mdpax", default=sys.executable, help="a Python that has mdpax")
    parser.add_argument(
        "--limit",
        type=float,
        default=40,
        help="seconds after which mdpax is stopped, twice that on two_products; 0 for never",
    )
    parser.add_argument("--all-methods", action="store_true", help="try more of QuantEcon's")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    for case in options.cases:
        CASES[case](options)
        print()


if __name__ == "__main__":
    main()
