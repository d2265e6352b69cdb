"""One training run in its folder: learn, validate, keep the best policy, checkpoint, resume."""

import contextlib
import dataclasses
import json
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mppi_gym import _checks
from mppi_gym.agents import archive
from mppi_gym.agents.network import Network
from mppi_gym.errors import SettingError, StorageError
from mppi_gym.harness.progress import progress_bar
from mppi_gym.harness.training import curves, practice
from mppi_gym.harness.training.curves import Point
from mppi_gym.harness.training.recipe import Recipe

if TYPE_CHECKING:
    from mppi_gym.harness.training.learner import Learner

POLICY, CHECKPOINT, CURVE, PLOT = "policy.npz", "checkpoint.npz", "curve.csv", "curve.png"
_KIND, _VERSION = "checkpoint", 1
_EXAMPLES = 32
_REPORTS_PER_CHECKPOINT = 10


def train(
    recipe: Recipe, seed: int, folder: Path, *, threads: int = 1, progress: bool = True
) -> list[Point]:
    """Train up to the recipe's steps, from the folder's checkpoint if it has one."""
    seed = _checks.count("seed", seed, at_least=0)
    threads = _checks.count("threads", threads, at_most=1024)
    _checks.needs_rl_extra("Training")
    from mppi_gym.harness.training.learner import configure_torch

    configure_torch(threads)
    identity = json.loads(json.dumps({"seed": seed, **dataclasses.asdict(recipe)}))
    learner, curve = _start(recipe, identity, folder)
    # The score is of whole episodes, however short those of the practice are.
    parameters = {name: value for name, value in recipe.env.items() if name != "duration"}
    envs = practice.make_envs(recipe, recipe.validation_episodes, parameters)
    folder.mkdir(parents=True, exist_ok=True)
    started = time.process_time() - (curve[-1].cpu_seconds if curve else 0.0)
    interval = math.ceil(recipe.steps / recipe.checkpoints)
    title = f"{recipe.algorithm} on {recipe.task}"
    with (
        contextlib.closing(learner),
        contextlib.closing(envs),
        progress_bar(title, recipe.steps, progress) as report,
    ):
        while learner.steps < recipe.steps:
            due = min((learner.steps // interval + 1) * interval, recipe.steps)
            while learner.steps < due:
                learner.learn(
                    min(math.ceil(interval / _REPORTS_PER_CHECKPOINT), due - learner.steps)
                )
                report(min(learner.steps, recipe.steps))
            state = learner.state()
            if not all(np.isfinite(array).all() for array in state.values()):
                raise SettingError("The training diverged. Lower learning_rate or the reward.")
            blank = np.zeros((1, *(envs.single_observation_space.shape or ())), np.float32)
            cost, success, seen = practice.validate(learner.export(blank), envs)
            point = Point(learner.steps, round(time.process_time() - started, 1), cost, success)
            examples = seen[np.linspace(0, len(seen) - 1, _EXAMPLES).astype(int)]
            is_best = all(cost < earlier.cost for earlier in curve)
            best = learner.export(examples) if is_best else Network.load(folder / POLICY)
            curve.append(point)
            # The whole run is the price of its best policy.
            history = {"steps": point.steps, "cpu_seconds": point.cpu_seconds, "run": identity}
            dataclasses.replace(best, training=history).save(folder / POLICY)
            header = {"run": identity, "curve": [dataclasses.astuple(p) for p in curve]}
            archive.write(folder / CHECKPOINT, _KIND, _VERSION, header, state)
            curves.write(folder / CURVE, curve)
            if progress:
                print(point, file=sys.stderr)
    curves.write(folder / CURVE, curve)
    curves.plot(folder / PLOT, {recipe.task: {recipe.algorithm: [curve]}})
    return curve


def _start(recipe: Recipe, identity: dict[str, Any], folder: Path) -> tuple["Learner", list[Point]]:
    from mppi_gym.harness.training.learner import Learner

    if not (folder / CHECKPOINT).exists():
        if folder.exists() and any(path.suffix != ".partial" for path in folder.iterdir()):
            raise StorageError(f"{folder} holds files but no training run. Choose another --out.")
        return Learner(recipe, identity["seed"]), []
    with archive.read(folder / CHECKPOINT, _KIND, _VERSION, most_bytes=1 << 32) as (header, arrays):
        changed = [k for k in identity if k != "steps" and identity[k] != header["run"].get(k)]
        if changed:
            raise SettingError(
                f"{folder} holds a run that differs in {', '.join(changed)}. Only steps may change "
                "when a run resumes. Choose another --out."
            )
        curve = [Point(*entries) for entries in header["curve"]]
        learner = Learner(recipe, identity["seed"], curve[-1].steps)
        learner.restore(arrays)
    return learner, curve
