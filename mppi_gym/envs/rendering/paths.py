"""The trail, the fan of rollouts and the chosen plan, as strokes that can be sorted by depth."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppi_gym._checks import Array
from mppi_gym.envs.rendering.canvas import NEAR, Canvas

PLAN_COLOUR = (255, 255, 255)
TRAIL_COLOUR = (80, 220, 255)
_RAMP = np.array([(132, 120, 255), (220, 84, 200), (255, 128, 72), (255, 226, 84)])
_DECADES = 6  # of weight, at least, between the ends of the colour ramp


class Stroke(NamedTuple):
    depth: float
    pixels: list[float]
    colour: Sequence[int]
    width: float


def ramp(shares: Array) -> Array:
    """The colours of rollouts, from the lightest (0) to the heaviest (1)."""
    stops = np.linspace(0, 1, len(_RAMP))
    return np.stack([np.interp(shares, stops, channel) for channel in _RAMP.T], axis=-1)


def fan_strokes(canvas: Canvas, fan: Array, weights: Array, pieces: int) -> list[Stroke]:
    """The heaviest rollout comes last, on top."""
    # Weights span many orders of magnitude, and often all but one round to zero. So half of the
    # colour follows the logarithm, and half the rank, in which the earlier of equals leads.
    order = np.argsort(-weights, kind="stable")[::-1]
    relative = np.maximum(weights[order] / max(weights.max(), 1e-300), 10.0**-_DECADES)
    shares = 1 + np.log10(relative) / _DECADES
    if np.ptp(weights) > 0:
        shares = (shares + np.linspace(0, 1, len(order))) / 2
    colours = np.column_stack([ramp(shares), 160 + 85 * shares])
    return _strokes(canvas, fan[order], 24, pieces, colours, 1.0 + 0.5 * shares)


def plan_strokes(canvas: Canvas, plan: Array, pieces: int) -> list[Stroke]:
    colours = np.array([(20, 24, 36), PLAN_COLOUR])  # a dark edge sets it off from the fan
    strokes = _strokes(canvas, np.array([plan, plan]), 60, pieces, colours, np.array([3.6, 2.2]))
    # Slightly forward, so that it stays on top of the rollouts around it.
    return [stroke._replace(depth=stroke.depth * (0.7 + 0.01 * stroke.width)) for stroke in strokes]


def trail_strokes(canvas: Canvas, trail: Array) -> list[Stroke]:
    """It fades with age."""
    strokes = _strokes(canvas, trail[None], 160, 16, np.array([TRAIL_COLOUR]), np.array([2.0]))
    return [
        stroke._replace(colour=(*TRAIL_COLOUR, 30 + 200 * (age + 1) // len(strokes)))
        for age, stroke in enumerate(strokes)
    ]


def _strokes(
    canvas: Canvas, lines: Array, segments: int, pieces: int, colours: Array, widths: Array
) -> list[Stroke]:
    """Lines `(count, points, 3)`, thinned to `segments` and cut into `pieces`."""
    segments = min(segments, lines.shape[1] - 1)
    if segments < 1:
        return []
    points = lines[:, np.linspace(0, lines.shape[1] - 1, segments + 1).round().astype(int)]
    finite = np.abs(points).max(axis=-1) < 1e9  # a diverged rollout is drawn as far as it went
    pixels, depths = canvas.project(np.where(finite[..., None], points, 0))
    usable = finite & (depths >= NEAR)
    cuts = np.linspace(0, segments, min(pieces, segments) + 1).round().astype(int).tolist()
    strokes = []
    rows = pixels.reshape(len(lines), -1).tolist(), depths.tolist(), usable.tolist()
    styles = colours.astype(int).tolist(), widths.tolist()
    for flat, depth, good, colour, width in zip(*rows, *styles, strict=True):
        for first, last in itertools.pairwise(cuts):
            while first < last and not good[first]:
                first += 1
            if False in good[first : last + 1]:
                last = good.index(False, first) - 1
            if first < last:
                middle = (depth[first] + depth[last]) / 2
                strokes.append(Stroke(middle, flat[2 * first : 2 * last + 2], colour, width))
    return strokes
