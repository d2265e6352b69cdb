"""Videos of stored episodes, redrawn from the run folder alone and played in real time."""

import functools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mppi_gym import _checks
from mppi_gym.envs import TASKS
from mppi_gym.errors import BackendError, SettingError, StorageError
from mppi_gym.harness import trajectory
from mppi_gym.harness.encoding import VideoSettings, write_video
from mppi_gym.harness.episode import Episode
from mppi_gym.harness.folder import RunFolder
from mppi_gym.harness.identity import plain
from mppi_gym.harness.progress import progress_bar
from mppi_gym.harness.workers import Lost, local_workers, worker_count

MAX_FRAMES = 100_000
_MAX_DRAWING_PROCESSES = 8  # more would wait for the encoder
_TRAIL_STEPS = 250
README_CLIP = VideoSettings("gif", 480, 270, fps=25, seconds=6.0, colours=64)


@dataclass(frozen=True)
class _Clip:
    """All that a worker needs to draw any frame of an episode."""

    scene: str  # the env's id and settings, as JSON
    seed: int
    trajectory: Path
    title: str
    width: int
    height: int


def can_draw(folder: RunFolder, episode: Episode) -> bool:
    scene = folder.cell_of(episode).get("scene")
    # Only our own ids: Gymnasium would import whatever module a foreign run.json named.
    return isinstance(scene, dict) and scene.get("id") in TASKS.values() and episode.steps > 0


def video_path(folder: RunFolder, episode: Episode, extension: str) -> Path:
    return folder.path / "videos" / f"{folder.stem(episode)}.{extension}"


def is_video_file(path: Path) -> bool:
    return path.suffix.lower() in (".mp4", ".gif")


def select(
    folder: RunFolder, agent: str | None, task: str | None, seeds: Sequence[int] | None
) -> list[Episode]:
    """The drawable episodes of one or every agent and task, by default on the first seed."""
    episodes = folder.episodes()
    for kind, name in [("agent", agent), ("task", task)]:
        if name is not None:
            _checks.choice(kind, name, list(dict.fromkeys(getattr(e, kind) for e in episodes)))
            episodes = [episode for episode in episodes if getattr(episode, kind) == name]
    wanted = set(seeds or folder.seeds[:1])
    if missing := wanted - set(folder.seeds):
        known = f"{min(folder.seeds)} to {max(folder.seeds)}"
        raise SettingError(f"{folder.path} has no seed {min(missing)}. Its seeds are {known}.")
    chosen = [e for e in episodes if e.seed in wanted and can_draw(folder, e)]
    if not chosen:
        raise SettingError(
            f"Nothing to draw in {folder.path}: videos need a finished episode of "
            f"{', '.join(TASKS)} with at least one step."
        )
    return chosen


def destinations(
    folder: RunFolder, episodes: Sequence[Episode], out: Path | None, extension: str
) -> list[Path]:
    paths = [video_path(folder, episode, extension) for episode in episodes]
    if out is None or not is_video_file(out):
        return [out / path.name if out else path for path in paths]
    if out.suffix.lower() != f".{extension}":
        raise SettingError(f"{out} is not the name of a {extension} file.")
    if len(episodes) > 1:
        raise SettingError(
            f"{out} is one file, but there are {len(episodes)} episodes. "
            "Choose one with --task, --agent and --seed, or give a folder."
        )
    return [out]


def frame_steps(steps: int, dt: float, settings: VideoSettings) -> list[int]:
    """The step that each frame shows. The last frame shows how the episode ended."""
    seconds = min(steps * dt, settings.seconds or math.inf)
    count = math.ceil(round(seconds * settings.fps, 6))
    if count > MAX_FRAMES:
        raise SettingError(
            f"The video would have {count:,} frames, but the limit is {MAX_FRAMES:,}. "
            "Lower --fps or --seconds."
        )
    shown = [min(round(frame / settings.fps / dt), steps) for frame in range(max(count, 1))]
    if seconds == steps * dt:
        shown[-1] = steps
    return shown


def render_episodes(
    folder: RunFolder,
    episodes: Sequence[Episode],
    settings: VideoSettings | None = None,
    *,
    paths: Sequence[Path] | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> list[Path]:
    """Draw those of the episodes that can be drawn, into `paths` or the folder's `videos/`."""
    settings = settings or VideoSettings()
    paths = paths or [video_path(folder, episode, settings.format) for episode in episodes]
    plans = [
        (path, *_plan(folder, episode, settings))
        for path, episode in zip(paths, episodes, strict=True)
        if can_draw(folder, episode)
    ]
    total = sum(len(steps) for _, _, steps in plans)
    processes = worker_count(workers) if workers is not None else _default_processes(total)
    drawn = 0
    with (
        local_workers(processes) as pool,
        progress_bar("Frames", total, progress and total > 0) as report,
    ):

        def frames(clip: _Clip, steps: list[int]) -> Iterator[NDArray[np.uint8]]:
            nonlocal drawn
            for frame in pool.ordered(_draw, ((clip, step) for step in steps)):
                if isinstance(frame, Lost):
                    raise BackendError(f"Drawing a frame failed. {frame.reason}")
                yield frame
                drawn += 1
                report(drawn)

        try:
            for path, clip, steps in plans:
                write_video(path, frames(clip, steps), settings)
        finally:
            _open.cache_clear()
    return [path for path, _, _ in plans]


def _default_processes(frames: int) -> int:
    """Starting a process takes about as long as drawing 50 frames."""
    return max(1, min(worker_count(None), _MAX_DRAWING_PROCESSES, frames // 50))


def _plan(folder: RunFolder, episode: Episode, settings: VideoSettings) -> tuple[_Clip, list[int]]:
    path = folder.trajectory_path(episode).absolute()
    stored = trajectory.load(path, ["dt", "states", "costs", "layout"])
    if len(stored) < 4 or len(stored["states"]) != episode.steps + 1:
        raise StorageError(f"{path} does not hold the states of this episode.")
    scene = json.dumps(folder.cell_of(episode)["scene"])
    clip = _Clip(scene, episode.seed, path, episode.agent, settings.width, settings.height)
    return clip, frame_steps(episode.steps, float(stored["dt"]), settings)


@functools.lru_cache(maxsize=1)
def _open(clip: _Clip) -> tuple[Any, trajectory.Trajectory]:
    stored = trajectory.load(clip.trajectory)
    made = json.loads(clip.scene)
    env: Any = gym.make(made["id"], disable_env_checker=True, **made.get("settings", {})).unwrapped
    with env:
        env.reset(seed=clip.seed)
        layout = json.loads(str(stored["layout"]))
        if "trees" in layout and plain(env.task.layout()) != layout:
            env.task.plant(layout["trees"])  # a wrapper or another version grew this forest
        return env.scene(clip.width, clip.height), stored


def _draw(job: tuple[_Clip, int]) -> NDArray[np.uint8]:
    clip, step = job
    scene, stored = _open(clip)
    states, costs = stored["states"], stored["costs"]
    overlay = {}
    planned = np.searchsorted(stored.get("plan_steps", []), step, side="right") - 1
    # The last state has no plan of its own, and an earlier one would fly on through a crash.
    if planned >= 0 and step < len(states) - 1:
        for name, key in [("plan", "plans_mm"), ("fan", "fans_mm")]:
            if planned < len(stored.get(key, ())):
                overlay[name] = trajectory.unpack_paths(stored[key][planned])
        if "fan" in overlay and "fan_weights" in stored:
            overlay["weights"] = stored["fan_weights"][planned]
    return scene.draw(
        states[step],
        time=step * float(stored["dt"]),
        cost=float(costs[max(step - 1, 0)]) if len(costs) else 0.0,
        trail=states[max(step - _TRAIL_STEPS, 0) : step + 1],
        title=clip.title,
        **overlay,
    )
