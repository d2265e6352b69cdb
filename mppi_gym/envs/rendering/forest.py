"""A quadrotor among trees, seen from behind. Trees in front of it turn transparent."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import ImageDraw

from mppi_gym._checks import Array
from mppi_gym.envs import attitude
from mppi_gym.envs.rendering import mesh
from mppi_gym.envs.rendering.canvas import NEAR, SUN, Canvas, Palette
from mppi_gym.envs.rendering.mesh import Mesh
from mppi_gym.envs.rendering.overlay import Overlay, map_panel
from mppi_gym.envs.rendering.paths import Stroke
from mppi_gym.envs.rendering.scene import Scene

_PALETTE = Palette((120, 172, 226), (196, 216, 214), (70, 112, 62), visibility=46.0, eye_height=2.8)
_BARK = np.array([(84, 62, 46), (118, 88, 62), (146, 114, 82)])  # from the shaded side to the lit
_BARK_EDGES = (-1.0, -0.45, 0.4, 1.0)
_NEEDLES = np.array([(32, 84, 54), (52, 116, 66)])
_TIERS = [(-0.5, 1.6, 1.45), (0.6, 2.6, 1.1), (1.7, 3.7, 0.75)]  # bottom, top and radius of a cone
_MAX_DRAWN = 200  # trees. Those further away are lost in the haze.
_ARM = 0.175  # of the vehicle as it is modelled below
_ROTORS = np.array([(1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)]) * _ARM
_HUBS = _ROTORS + np.array([0, 0, 0.04])
_CHASE = np.array([-1.9, -0.5, 0.66])  # from the vehicle to the camera
_Job = tuple[float, Callable[[], None]]  # a depth, and what to paint there


class ForestScene(Scene):
    _pieces = 4

    def _build(self) -> None:
        p = self._task.parameters
        self._trees = np.insert(self._task.layout()["trees"] or np.empty((0, 2)), 2, 0, axis=1)
        self._scale = p.arm / _ARM
        self._airframe = _airframe()
        self._blade = mesh.box((-0.098, 0.098), 0.009, (0, 0.002), (250, 250, 250), 1)

        panel, pixel = map_panel(self._size)
        half = np.array(panel.size) / 2
        self._map_centre = np.array([p.finish_x / 2, 0])
        per_metre = 0.9 * (half / [p.finish_x / 2 + 1, p.width / 2]).min()
        self._map_scale = per_metre / (2 * half) * [1, -1]
        pen, radius = ImageDraw.Draw(panel), min(1.2 * pixel, per_metre * p.spacing / 6)
        for x, y in half + (self._trees[:, :2] - self._map_centre) * per_metre * [1, -1]:
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), (120, 200, 130, 255))
        line = half + per_metre * np.array([[p.finish_x, -p.width], [p.finish_x, p.width]]) / 2
        pen.line(line.ravel().tolist(), (255, 255, 255, 255), round(pixel))
        self._map = panel.reduce(3)

    def _canvas(self, state: Array) -> Canvas:
        eye = state[:3] + _CHASE * self._scale
        eye[2] = max(eye[2], 0.5)
        return Canvas(self._size, eye, [6.0, 1.0, 0.0], 1.0, _PALETTE, shift=0.16)

    def _paint(self, canvas: Canvas, state: Array, time: float, strokes: list[Stroke]) -> None:
        pixels, depths = canvas.project(self._trees)
        margin = 5 * canvas.focal / np.maximum(depths, NEAR)  # for crowns and shadows
        in_view = (depths > -4) & (np.abs(pixels[:, 0] - canvas.width / 2) < canvas.width + margin)
        nearest = np.flatnonzero(in_view)[np.argsort(depths[in_view])[:_MAX_DRAWN]]
        trees = self._trees[nearest]
        self._paint_ground(canvas, trees)
        line, banner = self._finish(canvas)
        canvas.polygons(*line)

        rotation = np.array(attitude.matrix(attitude.quaternion(*state[6:9])))
        blades = [
            self._blade.moved(at, mesh.about(2, (-1) ** i * time * 47 + i))
            for i, at in enumerate(_HUBS)
        ]
        below = rotation[:, 2] @ (canvas.eye - state[:3]) < 0
        parts = [self._airframe, *blades]
        vehicle, *blades = (part.moved(state[:3], rotation, self._scale) for part in parts)
        discs = (_HUBS[:, None] + 0.1 * mesh.circle(20)) * self._scale
        tints = [(255, 150, 60, 130), *[(225, 235, 245, 100)] * 3]
        layers = [
            partial(canvas.solid, vehicle),
            partial(canvas.polygons, discs @ rotation.T + state[:3], tints),
            partial(canvas.solid, mesh.join(*blades)),
        ]
        canvas.shadow(vehicle, sun=np.array([-0.75, -0.1, 0.65]))

        own_depth = float(canvas.project(state[:3])[1])
        jobs: list[_Job] = [
            (max(stroke.depth, own_depth + 1e-3), partial(canvas.stroke, *stroke[1:]))
            for stroke in strokes
        ]
        jobs += [(own_depth, layer) for layer in (layers[::-1] if below else layers)]
        jobs += self._tree_jobs(canvas, trees, own_depth)
        finish_depth = own_depth + self._task.parameters.finish_x - state[0]
        jobs += [(max(finish_depth, own_depth + 1e-3), partial(canvas.polygons, *banner))]
        for _, paint in sorted(jobs, key=lambda job: -job[0]):
            paint()

    def _paint_ground(self, canvas: Canvas, trees: Array) -> None:
        p = self._task.parameters
        # Patches of grass show the speed. Each square's patch follows from its number alone.
        i, j = np.mgrid[1:9, -5:9].reshape(2, -1) + np.floor(canvas.eye[:2, None] / 2.5)
        chance = np.modf(np.abs(np.sin(i * 12.99 + j * 78.23)[:, None] * [437.5, 911.3, 263.7]))[0]
        centres = np.column_stack([i + chance[:, 0], j + chance[:, 1], 0 * i]) * 2.5
        patches = centres[:, None] + mesh.circle(10) * (0.2 + 0.6 * chance[:, 2, None, None])
        canvas.polygons(patches, (74, 118, 62) + chance[:, :1] * (20, 14, 4))

        cast = -SUN * [1, 1, 0] * (p.tree_height / SUN[2])
        side = np.array([-cast[1], cast[0], 0]) * (p.tree_radius / np.linalg.norm(cast))
        shade, near = (10, 30, 24, 70), trees[:32, None]
        canvas.polygons(near + np.array([side, side + cast, cast - side, -side]), shade)
        canvas.polygons(near + mesh.circle(12) * (1.7 * p.tree_radius), (62, 72, 46))

        x = np.arange(max(canvas.eye[0] // 2 * 2, -4), min(canvas.eye[0] + 50, p.finish_x), 2.0)
        dash = np.array(mesh.rectangle((0, 1), 0.06, 0))
        for y in (-p.width / 2, p.width / 2):
            canvas.polygons(np.column_stack([x, 0 * x + y, 0 * x])[:, None] + dash, (236, 220, 130))

    def _finish(self, canvas: Canvas) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Corners and colours of the chequered line on the ground, and of the banner above it."""
        p, middle = self._task.parameters, canvas.eye[1]
        left, right = min(p.width / 2, middle + 30), max(-p.width / 2, middle - 30)
        columns = range(round(right / 0.75), round(left / 0.75))
        cells = np.array([(row, column, 0) for row in (0, 1) for column in columns]).reshape(-1, 3)
        squares = 0.75 * (cells[:, None] + [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
        colours = np.where(cells.sum(axis=1, keepdims=True) % 2, 36, 242) * np.ones(3)
        line = squares + np.array([p.finish_x, 0, 0])
        banner = squares[..., ::-1] + np.array([p.finish_x, 0, p.tree_height - 1.5])
        return (line, colours), (banner, colours)

    def _tree_jobs(self, canvas: Canvas, trees: Array, own_depth: float) -> list[_Job]:
        """Trunks and crowns are round, so each is a few flat shapes that face the camera."""
        p = self._task.parameters
        up = np.array([0, 0, 1.0])
        depths = canvas.project(trees)[1]
        trees, depths = trees[depths > 2 * NEAR], depths[depths > 2 * NEAR]
        away = (trees - canvas.eye) * [1, 1, 0]
        away /= np.linalg.norm(away, axis=1, keepdims=True) + 1e-9
        right = np.column_stack([away[:, 1], -away[:, 0], away[:, 2]])

        # Each shape's corners: to the right, toward the camera, and up.
        shapes = []
        for left_edge, right_edge in itertools.pairwise(_BARK_EDGES):
            edges = (left_edge, (left_edge + right_edge) / 2, right_edge)
            foot = [(p.tree_radius * e, p.tree_radius * math.sqrt(1 - e * e), 0) for e in edges]
            shapes.append([*foot, *((x, y, p.tree_height) for x, y, _ in (foot[2], foot[0]))])
        for bottom, top, radius in _TIERS:
            for sign in (-1, 1):
                arc = [(sign * math.sin(a), math.cos(a)) for a in (0, 0.55, 1.1, 1.7)]
                rim = [(radius * x, radius * y, p.tree_height + bottom) for x, y in arc]
                shapes.append([*rim, (0, 0, p.tree_height + top)])
        frames = np.stack([right, -away, np.broadcast_to(up, right.shape)], axis=1)
        pixels, _ = canvas.project(trees[:, None, None] + np.array(shapes) @ frames[:, None])
        tone = 1 + 0.1 * np.sin(trees[:, :1, None] * 37)
        colours = canvas.hazy(np.concatenate([_BARK, *[_NEEDLES] * 3]) * tone, depths[:, None])
        opacity = np.interp(depths / own_depth, [0.25, 0.85, 1.0], [0, 110, 255]).astype(int)
        size = (canvas.width, canvas.height)
        visible = ((pixels.max(axis=2) > 0) & (pixels.min(axis=2) < size)).all(axis=-1)

        def paint(tree: int) -> None:
            alpha = [int(opacity[tree])] if opacity[tree] < 255 else []
            outlines = pixels[tree, visible[tree]].reshape(-1, 10).tolist()
            paints = colours[tree, visible[tree]].astype(int).tolist()
            for outline, colour in zip(outlines, paints, strict=True):
                canvas.fill(outline, colour + alpha)

        drawn = np.flatnonzero(visible.any(axis=1) & (opacity > 0)).tolist()
        return [(float(depths[tree]), partial(paint, tree)) for tree in drawn]

    def _speed(self, state: Array) -> float:
        return math.hypot(*state[3:6])

    def _add_map(self, overlay: Overlay, state: Array) -> None:
        overlay.inset(self._map, tuple(0.5 + (state[:2] - self._map_centre) * self._map_scale))


def _airframe() -> Mesh:
    dark, up = (34, 36, 44), np.array([0, 0, 0.035])
    return mesh.join(
        mesh.ball((0.075, 0.058, 0.04), (255, 96, 48)),
        *(mesh.rod(0.3 * at, 0.92 * at, 0.011, dark, sides=6) for at in _ROTORS),
        *(mesh.rod(at - 0.5 * up, at + up, 0.019, (236, 238, 244), sides=8) for at in _ROTORS),
        *(mesh.rod(at - 0.5 * up, at - 2 * up, 0.005, dark, sides=4) for at in _ROTORS),
    )
