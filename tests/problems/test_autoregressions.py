"""The chains that stand in for an autoregression."""

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.problems import rouwenhorst, tauchen


@pytest.mark.parametrize(("points", "persistence"), [(2, 0.5), (7, 0.99), (40, -0.6)])
def test_rouwenhorst_has_the_exact_conditional_moments(points, persistence):
    levels, law = rouwenhorst(points, persistence, 0.3, mean=2.0)
    assert np.allclose(law.sum(1), 1)
    assert np.allclose(law @ levels, 2 + persistence * (levels - 2))
    assert np.allclose(law @ levels**2 - (law @ levels) ** 2, 0.3**2)


@pytest.mark.filterwarnings("ignore:The API of")
def test_the_chains_are_those_of_quantecon():
    markov = pytest.importorskip("quantecon").markov
    for ours, theirs in [
        (tauchen(6, 0.9, 0.2, mean=1.0, width=2), markov.tauchen(6, 0.9, 0.2, 0.1, 2)),
        (rouwenhorst(6, 0.9, 0.2, mean=1.0), markov.rouwenhorst(6, 0.9, 0.2, 0.1)),
    ]:
        assert np.allclose(ours[0], theirs.state_values)
        assert np.allclose(ours[1], theirs.P)


@pytest.mark.parametrize("chain", [tauchen, rouwenhorst])
def test_one_point_is_the_mean_and_bad_arguments_are_named(chain):
    assert [part.tolist() for part in chain(1, 0.5, 1.0, mean=3.0)] == [[3], [[1]]]
    for name, arguments in {
        "points": (0, 0.5, 1),
        "persistence": (3, 1, 1),
        "shock": (3, 0.5, np.nan),
    }.items():
        with pytest.raises(jm.ModelError, match=name):
            chain(*arguments)
