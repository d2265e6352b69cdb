"""A car on a kerbed track. The camera looks along the track, so a slide shows as an angle."""

import math

import numpy as np
from numpy.typing import ArrayLike
from PIL import ImageDraw

from mppi_gym._checks import Array
from mppi_gym.envs.rendering import mesh
from mppi_gym.envs.rendering.canvas import Canvas, Palette
from mppi_gym.envs.rendering.mesh import Mesh, box, loft, rectangle, rod
from mppi_gym.envs.rendering.overlay import Overlay, map_panel
from mppi_gym.envs.rendering.paths import Stroke
from mppi_gym.envs.rendering.scene import Scene

_PALETTE = Palette((96, 156, 226), (206, 224, 236), (88, 142, 74), visibility=60.0, eye_height=1.9)
_ASPHALT, _WHITE, _RED = (58, 61, 68), (238, 238, 236), (212, 52, 46)
_PAINT, _BLACK = (255, 72, 48), (30, 31, 36)
_WHEELBASE = 0.57  # of the car as it is modelled below
_SECTIONS = 96


class RaceCarScene(Scene):
    def _build(self) -> None:
        p = self._task.parameters
        self._scale = (p.front_length + p.rear_length) / _WHEELBASE
        self._axes = np.array([p.track_x, p.track_y, 0])
        self._ground, self._ground_colours = self._track()
        self._body, self._wheel = _body(), _wheel()

        panel, pixel = map_panel(self._size)
        half = np.array(panel.size) / 2
        per_metre = 0.86 * (half / (self._axes[:2] + p.track_width / 2)).min()
        self._map_scale = per_metre / (2 * half) * [1, -1]
        pen = ImageDraw.Draw(panel)
        for quad in self._band(-p.track_width / 2, p.track_width / 2)[..., :2]:
            pen.polygon((half + quad * per_metre * [1, -1]).ravel().tolist(), (150, 160, 176, 255))
        line = half + per_metre * np.array([[0, -0.5], [0, 0.5]]) * p.track_width
        line[:, 1] += per_metre * p.track_y
        pen.line(line.ravel().tolist(), _WHITE, round(2 * pixel))
        self._map = panel.reduce(3)

    def _band(self, inner: float, outer: float) -> Array:
        """Quadrilaterals of equal length all round the track, between two offsets in metres."""
        fine = np.linspace(-np.pi / 2, 1.5 * np.pi, 2000)
        distance = np.cumsum(np.hypot(self._axes[0] * np.sin(fine), self._axes[1] * np.cos(fine)))
        angles = np.interp(np.linspace(distance[0], distance[-1], _SECTIONS + 1), distance, fine)
        around = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)
        normals = around * self._axes[[1, 0, 2]]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        a, b = (around * self._axes + offset * normals for offset in (inner, outer))
        return np.stack([a[:-1], a[1:], b[1:], b[:-1]], axis=1)

    def _track(self) -> tuple[Array, Array]:
        p = self._task.parameters
        half, odd = p.track_width / 2, np.arange(_SECTIONS)[:, None] % 2
        square = p.track_width / 12
        cells = [(i, j) for i in (-1, 0) for j in range(-6, 6) if (i + j) % 2]
        chequer = (np.array(cells)[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]) * square
        layers: list[tuple[Array, ArrayLike]] = [
            (self._band(half + 0.25, half + 1.3), (196, 180, 140) - 5 * odd),
            (self._band(-half, half), _ASPHALT + 2 * odd),
            (self._band(half, half + 0.25), np.where(odd, _RED, _WHITE)),
            (self._band(-half - 0.25, -half), np.where(odd, _RED, _WHITE)),
            (self._band(-0.02, 0.02)[1::2], (170, 172, 176)),
            (np.insert(chequer - [0, p.track_y], 2, 0, axis=2), _WHITE),
        ]
        # A barrier round the outside.
        foot = self._band(half + 2.5, half + 2.5)[:, :2]
        wall = np.concatenate([foot, foot[:, ::-1] + [0, 0, 0.3]], axis=1)
        blue = np.arange(_SECTIONS)[:, None] // 2 % 2
        layers.append((wall, np.where(blue, (48, 100, 190), (226, 230, 236))))
        colours = [np.broadcast_to(colour, (len(quads), 3)) for quads, colour in layers]
        return np.concatenate([quads for quads, _ in layers]), np.concatenate(colours)

    def _canvas(self, state: Array) -> Canvas:
        # Between the tangent of the track and that of a circle, which turns more evenly.
        along = math.atan2(state[0] / self._axes[0] ** 1.6, -state[1] / self._axes[1] ** 1.6)
        turn = mesh.about(2, along)
        eye = [state[0], state[1], 0] + turn @ [-2.9, -0.9, 1.9] * self._scale
        return Canvas(self._size, eye, turn @ [4.6, 1.75, -1.9], 1.15, _PALETTE)

    def _paint(self, canvas: Canvas, state: Array, time: float, strokes: list[Stroke]) -> None:
        p = self._task.parameters
        east, north, heading, vx, vy, yaw_rate = state
        canvas.polygons(self._ground, self._ground_colours)

        # Steering is no part of the state. The front wheels point the way that their axle moves.
        steering = math.atan2(vy + p.front_length * yaw_rate, max(abs(vx), 1.0))
        steered = mesh.about(2, min(max(steering, -p.max_steering), p.max_steering))
        wheels = [
            self._wheel.moved([x, side, 0.095], rotation)
            for x, rotation in [(0, None), (_WHEELBASE, steered)]
            for side in (-0.225, 0.225)
        ]
        turn = mesh.about(2, heading)
        rear_axle = [east, north, 0] - p.rear_length * turn[:, 0]
        car = mesh.join(self._body, *wheels).moved(rear_axle, turn, self._scale)
        canvas.shadow(car)
        for stroke in strokes:
            canvas.stroke(*stroke[1:])
        canvas.solid(car)

    def _speed(self, state: Array) -> float:
        return math.hypot(state[3], state[4])

    def _add_map(self, overlay: Overlay, state: Array) -> None:
        overlay.inset(self._map, tuple(0.5 + state[:2] * self._map_scale))


def _body() -> Mesh:
    """x runs forward from the rear axle."""
    side = [(-0.15, 0.06), (0.76, 0.06), (0.77, 0.1), (0.5, 0.18), (-0.16, 0.18)]
    cabin = [rectangle((0.0, 0.46), 0.15, 0.18), rectangle((0.09, 0.32), 0.115, 0.28)]
    wing = [(-0.22, 0.3), (-0.1, 0.27), (-0.1, 0.282), (-0.22, 0.312)]
    struts = [rod([-0.12, y, 0.18], [-0.15, y, 0.28], 0.012, _BLACK, 2, 4) for y in (-0.1, 0.1)]
    stripe = [[(x, y, z + lift) for x, z in side[2:4] for y in (-0.04, 0.04)] for lift in (0, 1e-3)]
    return mesh.join(
        loft([[(x, y, z) for x, z in side] for y in (-0.175, 0.175)], _PAINT),
        loft(np.array(stripe)[:, [0, 1, 3, 2]], _WHITE, 1),
        loft(cabin, (52, 78, 110), 2, cap=_PAINT),
        box((0.09, 0.32), 0.04, (0.28, 0.281), _WHITE, 3),
        *struts,
        loft([[(x, y, z) for x, z in wing] for y in (-0.21, 0.21)], _WHITE, 4),
    )


def _wheel() -> Mesh:
    """A tyre with a rounded shoulder, whose flat sides are the rims."""
    profile = [(-0.048, 0.055), (-0.04, 0.095), (0.04, 0.095), (0.048, 0.055)]
    rings = [radius * mesh.circle(14)[:, [0, 2, 1]] + [0, y, 0] for y, radius in profile]
    return loft(rings, _BLACK, cap=(226, 230, 236))
