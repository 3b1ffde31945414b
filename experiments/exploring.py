"""What `explore` costs beside a bare Python search that calls the same functions.

    python experiments/exploring.py [--transitions 1000000] [--rounds 3]

The bare search only finds the states. `explore` also checks and stores every transition.
"""

import argparse
import math

from measure import in_turns, print_table

import jaxmdp as jm


def gambler(transitions):
    """States are whole numbers, and an action has two outcomes."""
    goal = math.isqrt(2 * transitions) + 1

    def actions(wealth):
        return range(1, min(wealth, goal - wealth) + 1)

    def outcomes(wealth, stake):
        return [(0.4, wealth + stake, float(wealth + stake == goal)), (0.6, wealth - stake, 0.0)]

    return goal // 2, actions, outcomes


def maze(transitions):
    """States are tuples, and a move may slip to either side."""
    last = math.isqrt(transitions // 12)
    moves = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}

    def actions(cell):
        return () if cell == (last, last) else moves

    def outcomes(cell, move):
        dx, dy = moves[move]
        for chance, x, y in ((0.8, dx, dy), (0.1, dy, dx), (0.1, -dy, -dx)):
            yield chance, (min(max(cell[0] + x, 0), last), min(max(cell[1] + y, 0), last)), -1.0

    return (0, 0), actions, outcomes


def shop(transitions):
    """An action has twenty outcomes."""
    most, law = transitions // 400, [(demand, 0.05) for demand in range(20)]

    def actions(stock):
        return range(min(20, most - stock + 1))

    def outcomes(stock, order):
        shelf = stock + order
        return [(p, max(shelf - d, 0), 3.0 * min(shelf, d) - order) for d, p in law]

    return 0, actions, outcomes


def bare_search(start, actions, outcomes):
    seen, waiting = {start}, [start]
    for state in waiting:
        for action in actions(state):
            for _, following, _ in outcomes(state, action):
                if following not in seen:
                    seen.add(following)
                    waiting.append(following)
    return waiting


def measure(problem, transitions, rounds):
    parts = problem(transitions)
    mdp = jm.explore(*parts)
    assert list(mdp.description.state_names) == bare_search(*parts)
    bare, ours = in_turns(rounds, lambda: bare_search(*parts), lambda: jm.explore(*parts))
    sizes = {"states": mdp.n_states, "transitions": mdp.transition_shape[0]}
    times = {"bare search, s": bare, "explore, s": ours, "ratio": ours / bare}
    return {"problem": problem.__name__} | sizes | times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transitions", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print_table(
        [measure(p, arguments.transitions, arguments.rounds) for p in (gambler, maze, shop)]
    )


if __name__ == "__main__":
    main()
