"""A perspective camera over an image. Whatever is painted later covers what came before."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from mppi_gym._checks import Array
from mppi_gym.envs.rendering.mesh import Colour, Mesh

SUPERSAMPLING = 2
NEAR = 0.2  # metres: nothing closer to the camera is drawn
SUN = np.array([-0.35, -0.45, 0.82]) / math.hypot(0.35, 0.45, 0.82)  # toward it
_FARTHEST_PIXEL = 1e5


@dataclass(frozen=True)
class Palette:
    sky: Colour
    haze: Colour
    ground: Colour
    visibility: float  # metres at which the haze hides 63% of a colour
    eye_height: float  # the camera's usual one, which sets how the haze lies on the ground


class Canvas:
    """World points have z up.

    `zoom` is the focal length and `shift` raises the centre of view, both in image heights. A
    shifted level camera sees the ground and still keeps upright things parallel.
    """

    def __init__(
        self,
        size: tuple[int, int],
        eye: ArrayLike,
        view: ArrayLike,
        zoom: float,
        palette: Palette,
        shift: float = 0.0,
    ) -> None:
        self.width, self.height = size[0] * SUPERSAMPLING, size[1] * SUPERSAMPLING
        self.eye, self.palette = np.asarray(eye, dtype=np.float64), palette
        short_side = min(self.height, self.width * 3 / 4)
        self.focal = zoom * short_side
        self.pixel = short_side / 360  # line widths are given for a frame 360 pixels high
        x, y, z = np.asarray(view) / np.linalg.norm(view)
        level = math.hypot(x, y)
        right, down = [y / level, -x / level, 0], [z * x / level, z * y / level, -level]
        self._axes = np.array([right, down, [x, y, z]]).T
        self._centre = np.array([self.width / 2, self.height / 2 - shift * short_side])
        self.size = (self.width, self.height)
        horizon = round(self._centre[1] + self.focal * z / level)
        self.image = _backdrop(self.size, horizon, self.focal, palette).copy()
        self._opaque = ImageDraw.Draw(self.image)
        self._blending = ImageDraw.Draw(self.image, "RGBA")

    def project(self, points: ArrayLike) -> tuple[Array, Array]:
        """Pixels `(..., 2)` and depths `(...)`. Pixels mean nothing at depths under `NEAR`."""
        seen = (np.asarray(points) - self.eye) @ self._axes
        return self._pixels(seen), seen[..., 2]

    def hazy(self, colours: ArrayLike, depths: Array) -> Array:
        clear = np.exp(-((np.maximum(depths, 0) / self.palette.visibility) ** 2))[..., None]
        return np.asarray(colours) * clear + np.array(self.palette.haze) * (1 - clear)

    def fill(self, pixels: Sequence[Any], colour: Sequence[int]) -> None:
        """A polygon in pixels. A fourth entry of the colour is its opacity."""
        (self._opaque if len(colour) == 3 else self._blending).polygon(pixels, tuple(colour))

    def stroke(self, pixels: Sequence[float], colour: Sequence[int], width: float) -> None:
        pen = self._opaque if len(colour) == 3 else self._blending
        pen.line(pixels, tuple(colour), max(round(width * self.pixel), 1))

    def polygons(self, corners: Array, colours: ArrayLike) -> None:
        """Flat, unlit polygons `(count, corners, 3)` in the order given, fading with distance."""
        seen = (corners - self.eye) @ self._axes
        pixels, depths = self._pixels(seen), seen[..., 2]
        paints = np.array(np.broadcast_to(colours, (len(corners), np.shape(colours)[-1])), float)
        paints[:, :3] = self.hazy(paints[:, :3], depths.mean(axis=1))
        whole = (depths >= NEAR).all(axis=1)
        on_screen = ((pixels.max(axis=1) > 0) & (pixels.min(axis=1) < self.size)).all(axis=1)
        chosen = np.flatnonzero(np.where(whole, on_screen, (depths > NEAR).any(axis=1)))
        outlines = pixels.reshape(len(corners), 2 * corners.shape[1])[chosen].tolist()
        for i, outline, paint in zip(
            chosen.tolist(), outlines, paints[chosen].astype(int).tolist(), strict=True
        ):
            if not whole[i]:
                outline = self._pixels(_in_front(seen[i])).ravel().tolist()
            self.fill(outline, paint)

    def solid(self, mesh: Mesh) -> None:
        pixels, depths = self.project(mesh.vertices)
        if depths.min() < NEAR:
            return
        facing = np.flatnonzero(((self.eye - mesh.corners) * mesh.normals).sum(axis=1) > 0)
        distances = ((mesh.centres[facing] - self.eye) ** 2).sum(axis=1)
        order = facing[np.lexsort((-distances, mesh.layers[facing]))]
        light = 0.72 + 0.36 * (mesh.normals[order] @ SUN)
        paints = np.minimum(mesh.colours[order] * light[:, None], 255).astype(int).tolist()
        points = pixels.tolist()
        for face, paint in zip(order.tolist(), paints, strict=True):
            self.fill([points[index] for index in mesh.faces[face]], paint)

    def shadow(self, mesh: Mesh, ground: float = 0.0, sun: Array = SUN) -> None:
        """Darken the ground once, however many parts shade it."""
        heights = mesh.vertices[:, 2:] - ground
        pixels, depths = self.project(mesh.vertices - heights * (sun / sun[2]))
        low = np.maximum(np.floor(pixels.min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(pixels.max(axis=0)) + 1, self.size).astype(int)
        if depths.min() < NEAR or (high <= low).any():
            return
        mask = Image.new("L", tuple((high - low).tolist()))
        pen, points = ImageDraw.Draw(mask), (pixels - low).tolist()
        for face in np.flatnonzero(mesh.normals @ sun > 0).tolist():
            pen.polygon([points[index] for index in mesh.faces[face]], 95)
        self.image.paste((8, 12, 20), (*low.tolist(), *high.tolist()), mask)

    def finish(self) -> Image.Image:
        return self.image.reduce(SUPERSAMPLING)

    def _pixels(self, seen: Array) -> Array:
        pixels = seen[..., :2] * (self.focal / np.maximum(seen[..., 2:], NEAR)) + self._centre
        return np.clip(pixels, -_FARTHEST_PIXEL, _FARTHEST_PIXEL)


def _in_front(seen: Array) -> Array:
    """The part of a polygon, in the camera's frame, that lies beyond the near plane."""
    corners, kept = seen.tolist(), []
    for a, b in zip(corners, corners[1:] + corners[:1], strict=True):
        if a[2] >= NEAR:
            kept.append(a)
        if (a[2] >= NEAR) != (b[2] >= NEAR):
            share = (NEAR - a[2]) / (b[2] - a[2])
            kept.append([start + share * (end - start) for start, end in zip(a, b, strict=True)])
    return np.array(kept)


@functools.lru_cache(maxsize=2)
def _backdrop(size: tuple[int, int], horizon: int, focal: float, palette: Palette) -> Image.Image:
    """Sky and ground, both fading into haze at the horizon's row."""
    slope = (np.arange(size[1]) - horizon)[:, None] / focal
    sky = 1 - np.exp(np.minimum(slope, 0) * 5)
    ground = np.exp(-((palette.eye_height / np.maximum(slope, 1e-9) / palette.visibility) ** 2))
    haze = np.array(palette.haze)
    column = haze + sky * (palette.sky - haze) + ground * (palette.ground - haze)
    strip = Image.fromarray(column.astype(np.uint8)[:, None])
    return strip.resize(size, Image.Resampling.NEAREST)
