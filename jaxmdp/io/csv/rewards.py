"""Rewards in a table of their own: by state, action, next state, or any of these together."""

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.io.cells import quoted
from jaxmdp.io.csv.headings import KEYS, Columns
from jaxmdp.io.csv.numbers import spreadsheet_numbers
from jaxmdp.io.csv.table import filled_rows, look_up, one_outcome
from jaxmdp.io.listing import Listing, RewardModel


def add_rewards(
    listing: Listing, columns: Columns, outcome: int | str | None, decimal: str | None
) -> None:
    """Add a table's rewards to the listing's one reward model. What has no row earns nothing."""
    cells = filled_rows(columns)
    if "outcome" in cells:
        cells = one_outcome(columns.name, cells, outcome)
    role = "cost" if "cost" in cells else "reward"
    name = next(iter(listing.rewards), columns.headings[role])
    if listing.rewards and (role == "cost") != bool(listing.costs):
        raise ModelError(
            f"{columns.name}: the columns {quoted(name)} and {quoted(columns.headings[role])} "
            "would be added, but one is a cost and one a reward; choose one with reward=, or "
            "negate one and call them alike"
        )
    values = spreadsheet_numbers({role: cells[role]}, decimal, columns.semicolons)[role]
    cells[role].refuse(np.isnan(values), f"the {role} is {{}}; give a finite number")
    own = {"state": listing.states, "action": listing.actions}
    if "next_state" in cells:
        own = {key: np.repeat(numbers, np.diff(listing.starts)) for key, numbers in own.items()}
        own["next_state"] = listing.successors
    keys = [key for key in KEYS if key in cells]
    # The rows and the model's own pairs or transitions get one numbering.
    codes = np.zeros(len(values) + len(own["state"]), np.int64)
    for key in keys:
        names = listing.action_names if key == "action" else listing.state_names
        limit = int(listing.actions.max()) + 1 if key == "action" else listing.n_states
        given = look_up(cells[key], names, limit)
        cells[key].refuse(given < 0, f"the transitions have no {key.replace('_', ' ')} {{}}")
        codes = np.unique(codes * limit + np.append(given, own[key]), return_inverse=True)[1]
    rows, places = codes[: len(values)], codes[len(values) :]
    first, by = cells[keys[0]], " and ".join(key.replace("_", " ") for key in keys)
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(rows, return_index=True)[1]] = False
    first.refuse(repeated, f"a second row for the same {by}, starting with {{}}; keep one")
    # A full table may well list transitions that have probability 0.
    if "next_state" not in cells:
        first.refuse(
            ~np.isin(rows, places) & (values != 0),
            f"the transitions have no row from this {by}, starting with {{}}, so its {role} would "
            "never be paid; add such a row, or give it by next_state",
        )
    by_code = np.zeros(codes.max() + 1)
    by_code[rows] = values
    level = "entries" if "next_state" in cells else "pairs"
    model = listing.rewards.get(name, RewardModel())
    old = getattr(model, level)
    total = by_code[places] if old is None else old + by_code[places]
    listing.rewards[name] = model._replace(**{level: total})
    listing.costs = [name] * (role == "cost")
