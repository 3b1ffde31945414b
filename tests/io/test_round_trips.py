"""What a file must keep for the model to stay the same."""

import dataclasses

import numpy as np
import pytest
from helpers.assertions import starts_within

import jaxmdp as jm
from jaxmdp.models.base import Description

SECOND = jm.Reach(np.array([False, True]))


@pytest.mark.parametrize("name", ["model.npz", "model.csv", "model.drn"])
def test_a_file_keeps_a_transition_that_underflows_float32(tmp_path, name):
    mdp = jm.from_dense([[[1, 1e-60]], [[0, 1]]], [[0.0], [1.0]], dtype=np.float32)
    put, get = (jm.save, jm.load) if name.endswith("npz") else (jm.write, jm.read)
    put(mdp, tmp_path / name)
    assert starts_within(jm.solve(get(tmp_path / name), SECOND), 1)


def test_an_invalid_row_stays_inadmissible_in_a_saved_model(tmp_path):
    mdp = jm.from_dense(np.ones((1, 2, 1)), [[1.0, 1.0]])
    jm.save(mdp.replace(rewards=[[1, -np.inf]], probabilities=[[[1.0], [0.0]]]), tmp_path / "m.npz")
    with pytest.raises(jm.ModelError, match="must stay inadmissible"):
        jm.load(tmp_path / "m.npz").replace(rewards=[[1.0, 5.0]])


def test_names_that_are_not_text_are_saved_and_found(tmp_path):
    names = Description({"3": np.array([True, False])}, 0, ((0, "a"), 7), (None, 1.5))
    mdp = dataclasses.replace(jm.from_dense(np.full((2, 2, 2), 0.5), np.eye(2)), description=names)
    jm.save(mdp, tmp_path / "m.npz")
    back = jm.load(tmp_path / "m.npz").description
    assert (back.state_names, back.action_names) == (names.state_names, names.action_names)
    assert jm.states_where(mdp, "7").tolist() == [False, True]
    jm.write(mdp, tmp_path / "m.drn")
    assert jm.read(tmp_path / "m.drn").labels["3"].tolist() == [True, False]
