"""Trees, crashes, and what an agent knows of the forest."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import mppi_gym
from mppi_gym.errors import SettingError, StateError
from tests.envs.support import episode, hold, start

REACH = 0.25 + 0.28  # a trunk's radius and the vehicle's
TABLES = ("closest_trees", "nearby_trees")


@pytest.mark.parametrize("speed", [2, 25, 100])
@pytest.mark.parametrize("clearance", [0.02, -0.02])
def test_two_centimetres_decide_a_crash_wherever_the_steps_fall(make, speed, clearance):
    env = make("forest", noise=0)
    for direction, distance in zip(np.linspace(0, 6, 8), np.linspace(1, 3, 8), strict=True):
        way = np.exp(1j * direction)
        tree = 20 + way * complex(distance, REACH + clearance)
        start(env, [(tree.real, tree.imag)], x=20, vx=speed * way.real, vy=speed * way.imag)
        predicted, over = env.state, False
        for _ in range(int((distance + 1) / speed / 0.02) + 1):
            predicted = env.model.step(predicted, np.zeros(4))
            over = env.step(np.zeros(4))[2]
        assert over == (clearance < 0)
        if speed < 100:  # the model only tests the tree that is closest at a step's start
            moved = env.model.step(predicted, np.zeros(4)) - predicted
            assert (not moved.any()) == over


def test_pybullet_decides_the_crash(make):
    env = make("forest", noise=0)
    start(env, [(1, 0)], vx=10)
    assert env._world.body >= 0
    env._trunk = env._world.cylinder(0.25, 0.1)  # a disc above the vehicle's way
    assert hold(env, 0, 10)["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("safe", "fatal"),
    [
        ({"z": 0.30}, {"z": 0.26}),
        ({"z": 5.98}, {"z": 6.02}),
        ({"y": 14.98}, {"y": 15.02}),
        ({"y": -14.98}, {"y": -15.02}),
        ({"x": -4.98}, {"x": -5.02}),
        ({"z": 3, "vz": -100}, {"z": 1, "vz": -100}),
    ],
)
def test_the_ground_and_the_boundaries_are_crashes(make, safe, fatal):
    env = make("forest", noise=0)
    for values, crash in [(safe, False), (fatal, True)]:
        start(env, **values)
        _, _, terminated, _, info = env.step(np.zeros(4))
        assert (terminated, info["cost_crash"]) == (crash, 1000 * crash)
        assert env.model.cost(env.state) == pytest.approx(info["cost"])


def test_the_finish_line_ends_the_episode(make):
    env = make("forest", noise=0)
    start(env, x=45.7, vx=10)
    assert not env.step(np.zeros(4))[2]
    _, _, terminated, _, info = env.step(np.zeros(4))
    assert (terminated, info["is_success"], info["crashed"]) == (True, True, False)
    assert (info["task_time"], info["remaining_cost"]) == (0.04, 0)


@pytest.mark.parametrize("spacing", [3, 4, 5])
def test_forests_have_their_spacing_and_no_built_in_corridor(make, spacing):
    env, lanes, blocked = make("forest", spacing=spacing), np.linspace(-15, 15, 61), []
    for seed in range(20):
        env.reset(seed=seed)
        trees = np.array(env.task.layout()["trees"])
        assert np.sqrt(40 * 30 / len(trees)) == pytest.approx(spacing, rel=0.01)
        assert pdist(trees).min() >= 0.7 * spacing
        blocked.append((np.abs(trees[:, 1, None] - lanes) < REACH).any(axis=0))
    assert np.mean(blocked) > 0.8
    assert np.mean(blocked, axis=0).min() >= 0.5


@pytest.mark.parametrize("size", [{}, {"depth": 200, "width": 200}])
def test_tree_searches_agree_with_comparing_all(make, size):
    env = make("forest", **size)
    env.reset(seed=0)
    trees, p = env.task.trees, env.model.parameters
    for x, y in np.random.default_rng(0).uniform([-5, -15], [50, 15], (200, 2)):
        distances = np.sort(cdist([(x, y)], trees.positions)[0])
        np.testing.assert_allclose(abs(trees.closest(x, y, 12) - complex(x, y)), distances[:12])
        assert trees.distance(x, y) == pytest.approx(distances[0])
        listed = cdist([(x, y)], p.closest_trees.nearest(x, y).reshape(2, 2)).min()
        assert listed == pytest.approx(distances[0], abs=1e-9 if distances[0] < 1.1 else 0.5)


def test_the_work_of_a_step_does_not_grow_with_the_forest(make):
    env = make("forest", depth=200, width=200, noise=0)
    env.reset(seed=0, options={"state": [100, 0, 2, 5, *[0] * 8, *[4500] * 4]})
    hold(env, 0, 10)
    assert len(env.task.trees.positions) == 2500
    assert env._world.api.getNumBodies(env._world.client) == 1
    assert max(map(len, env.task.trees._candidates.values())) < 50


def test_the_observation_lists_the_trees_ahead_the_closest_first(make):
    env = make("forest")
    env.reset(seed=0)
    trees = env.task.trees.positions
    offsets = start(env, trees, x=20, y=3)[19:].reshape(12, 2)
    expected = trees[cdist([(24, 3)], trees)[0].argsort()[:12]] - [20, 3]
    expected = expected[np.linalg.norm(expected, axis=1).argsort()]
    np.testing.assert_allclose(offsets, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"depth": 2000, "width": 2000}, "250,000 trees, but the limit is 40,000"),
        ({"depth": 1e9}, "depth must be at most 2000"),
        ({"spacing": 1.2}, "must fit between any two trees"),
        ({"altitude": 7}, "altitude must lie between"),
        ({"known_map": "no"}, "known_map must be true or false"),
    ],
)
def test_an_impossible_forest_is_refused(make, parameters, message):
    with pytest.raises(SettingError, match=message):
        make("forest", **parameters)


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        ([1, 2, 3], "shape"),
        ([[1, np.nan]], "finite"),
        ([[1, 1e9]], "at most 5000"),
        (np.zeros((40_001, 2)), "at most 40,000"),
    ],
)
def test_bad_trees_are_refused(make, trees, message):
    with pytest.raises(SettingError, match=message):
        make("forest").reset(options={"trees": trees})


def listed_trees(env, table):
    trees = np.unique(env.model.parameters[table].values.reshape(-1, 2), axis=0)
    return trees[np.abs(trees).max(axis=1) < 5000]  # the others only fill the lists


def test_without_the_map_the_model_holds_exactly_the_observed_trees(make):
    env = make("forest", known_map=False)
    assert not any(len(listed_trees(env, table)) for table in TABLES)
    env.reset(seed=0)
    for trees, x in [(env.task.trees.positions, x) for x in (0, 10, 30, 45)] + [([(9, 1)], 0)]:
        observation = start(env, trees, x=x)
        env.task.state_from_observation(observation)
        seen = (observation[19:].reshape(12, 2) + observation[:2])[: len(trees)]
        for table in TABLES:
            assert len(listed_trees(env, table)) == len(seen)
            assert cdist(listed_trees(env, table), seen).min(axis=0).max() < 1e-3
        for tree in seen:
            beside = [[*(tree + np.array([gap, 0])), *env.state[2:]] for gap in (0.51, 0.55)]
            assert env.model.cost(beside[0]) - env.model.cost(beside[1]) > 900
    env.reset(seed=1)
    assert not any(len(listed_trees(env, table)) for table in TABLES)


@pytest.mark.parametrize("name", ["mppi", "mppi-paper", "ddp"])
def test_without_the_map_unobserved_trees_cannot_change_a_plan(make, name):
    def plans(known_map):
        env = make("forest", known_map=known_map)
        agent = mppi_gym.make_agent(name, env, seed=0)
        env.reset(seed=0)
        trees = env.task.trees.positions
        observed = trees[cdist([(14, 0)], trees)[0].argsort()[:12]]
        for planted in (trees, observed, observed[1:]):
            observation = start(env, planted, x=10, vx=12)
            agent.reset(seed=0)
            agent.act(observation)
            # Where one rollout has all the weight, a leak might show only in the costs.
            costs = [] if name.startswith("ddp") else agent.rollouts(20, spread=True).costs.tolist()
            yield agent.plan.tobytes(), costs

    whole, only_observed, one_fewer = plans(known_map=False)
    assert whole == only_observed != one_fewer
    whole, only_observed, _ = plans(known_map=True)
    assert whole != only_observed


def test_hiding_the_map_changes_nothing_in_the_env(make):
    env = make("forest", known_map=False)
    observation = env.reset(seed=0)[0]
    env.task.state_from_observation(observation)
    assert episode(env) == episode(make("forest"))
    observation[-1] = np.nan
    with pytest.raises(StateError, match="observation must be finite"):
        env.task.state_from_observation(observation)
