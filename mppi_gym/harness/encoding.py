"""Frames to MP4 or GIF, streamed through imageio's ffmpeg."""

import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mppi_gym import _checks
from mppi_gym.errors import BackendError, SettingError, StorageError
from mppi_gym.harness.folder import writing

MAX_SIDE = 4096
_GIF_RATES = (1, 2, 4, 5, 10, 20, 25, 50)  # a GIF counts time in hundredths of a second


@dataclass(frozen=True)
class VideoSettings:
    format: str = "mp4"
    width: int = 960
    height: int = 540
    fps: int = 25
    seconds: float | None = None  # cut the episode here
    colours: int = 256  # of a GIF

    def __post_init__(self) -> None:
        _checks.choice("video format", self.format, ["mp4", "gif"])
        _checks.count("A video's width", self.width, at_least=64, at_most=MAX_SIDE)
        _checks.count("A video's height", self.height, at_least=64, at_most=MAX_SIDE)
        _checks.count("fps", self.fps, at_most=120)
        if self.seconds is not None:
            _checks.number("seconds", self.seconds, above=0)
        if self.format == "mp4" and (self.width % 2 or self.height % 2):
            raise SettingError(
                f"Players need an MP4's sides to be even, not {self.width}x{self.height}."
            )
        if self.format == "gif" and self.fps not in _GIF_RATES:
            raise SettingError(f"A GIF's fps must be one of {_GIF_RATES}, not {self.fps}.")


def write_video(path: Path, frames: Iterable[NDArray[np.uint8]], settings: VideoSettings) -> None:
    """Only a whole video appears at `path`, and only one frame at a time is held."""
    import imageio_ffmpeg

    try:
        ffmpeg = imageio_ffmpeg.get_ffmpeg_exe()
    except RuntimeError as error:
        raise BackendError(f"Videos need ffmpeg: {error}") from None
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as scratch:
            draft = Path(scratch, f"video.{settings.format}").absolute()
            if settings.format == "mp4":
                options = ["-crf", "21", "-preset", "veryfast", "-movflags", "+faststart"]
                count = _stream(draft, frames, settings, codec="libx264", output_params=options)
            else:
                count = _write_gif(ffmpeg, draft, frames, settings)
            # imageio does not report ffmpeg's failures at the end of a file, such as a full disk.
            try:
                written = imageio_ffmpeg.count_frames_and_secs(draft)[0]
            except RuntimeError:
                written = 0
            if written != count:
                raise StorageError(f"ffmpeg could not finish {path}. Is the disk full?")
            draft.replace(path)


def _stream(
    path: Path, frames: Iterable[NDArray[np.uint8]], settings: VideoSettings, **codec: Any
) -> int:
    import imageio_ffmpeg

    encoder = imageio_ffmpeg.write_frames(
        path,
        (settings.width, settings.height),
        fps=settings.fps,
        quality=None,
        macro_block_size=1,  # the default would stretch the frames to a multiple of 16
        ffmpeg_log_level="error",
        **codec,
    )
    count = 0
    try:
        encoder.send(None)
        for frame in frames:
            try:
                encoder.send(np.ascontiguousarray(frame))
            except OSError:
                raise OSError("ffmpeg stopped, perhaps at a full disk") from None
            count += 1
    finally:
        encoder.close()
    return count


def _write_gif(
    ffmpeg: str, path: Path, frames: Iterable[NDArray[np.uint8]], settings: VideoSettings
) -> int:
    """The palette depends on every frame, so they wait on disk, losslessly, not in memory."""
    lossless, palette = path.with_name("frames.nut"), path.with_name("palette.png")
    count = _stream(lossless, frames, settings, codec="ffv1", pix_fmt_out="bgr0")
    for arguments in (
        ["-vf", f"palettegen=max_colors={settings.colours}", "-update", "1", palette],
        ["-i", palette, "-lavfi", "paletteuse=dither=none:diff_mode=rectangle", path],
    ):
        command = [ffmpeg, "-nostdin", "-v", "error", "-i", lossless, *arguments]
        finished = subprocess.run(list(map(str, command)), capture_output=True, check=False)
        if finished.returncode:
            raise OSError(f"ffmpeg says {finished.stderr.decode(errors='replace').strip()!r:.200}")
    return count
