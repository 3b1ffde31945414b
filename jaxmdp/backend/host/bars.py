"""Progress bars on standard error."""

import warnings
from typing import Any

QUIET_SECONDS = 2.0


def new_bar(**options: Any) -> Any:
    """A tqdm bar, which is a widget in a notebook that has widgets and text elsewhere."""
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    return tqdm(leave=False, **options)


def counting_bar(show: bool | None, **options: Any) -> Any:
    """With `show=None` it appears only on a terminal or in a notebook, and after a while."""
    hidden, delay = (None, QUIET_SECONDS) if show is None else (not show, 0)
    return new_bar(disable=hidden, delay=delay, **options)
