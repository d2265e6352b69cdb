import copy
import pickle

import numpy as np
import pytest

from mppi_gym import Model, Table
from mppi_gym.errors import ModelError, SettingError


def step(x, u, p):
    return x + p.gain * u


def cost(x, u, t, p):
    return np.sum((x - p.goal) ** 2) + 10 * u[0] + 100 * t


def make(**changes):
    arguments = {"step": step, "cost": cost, "state_size": 2, "low": [-1], "high": [1], "dt": 0.1}
    return Model(**arguments | {"parameters": {"gain": 2.0, "goal": [1.0, 1.0]}} | changes)


def test_functions_get_what_they_name():
    model = make()
    assert model.step([1, 2], [0.5]).tolist() == [2, 3]
    assert model.cost([1, 3], [0.5], t=2) == 4 + 5 + 200
    assert model.terminal_cost([1, 3]) == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dt": 0}, "dt must be above 0"),
        ({"state_size": 1.5}, "state_size must be a whole number"),
        ({"low": [2]}, "low must not exceed high"),
        ({"low": [0, 0]}, "one entry for each control"),
        ({"high": [np.inf]}, "high must be finite"),
        ({"natural_std": -1}, "natural_std"),
        ({"parameters": {"goal": [1, np.nan]}}, r"goal\[1\] is nan"),
        ({"parameters": {"goal": "far"}}, "real numbers"),
        ({"cost": lambda x, goal: 0}, "goal"),
        ({"step": 3}, "step must be a function"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises((SettingError, ModelError), match=cause):
        make(**changes)


@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_no_change_goes_unnoticed(clone):
    model = clone(make())
    revision = model.revision
    model.parameters.goal = [0, 0]
    model.high = [0.5]
    assert model.revision == revision + 2
    assert model.cost([1, 3]) == 10
    for array in (model.parameters["goal"], model.low):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 5
    with pytest.raises(SettingError, match="Did you mean 'goal'"):
        model.parameters["gaol"] = [0, 0]
    with pytest.raises(SettingError, match=r"must stay an array of shape \(2,\)"):
        model.parameters["goal"] = 1.0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [0, 0], 1), "needs 2 axes"),
        (([1, 2], 0, 0), "cell must be a positive"),
        (([], 0, 1), "number of table values"),
    ],
)
def test_bad_tables_are_named(arguments, cause):
    with pytest.raises(SettingError, match=cause):
        Table(*arguments)
