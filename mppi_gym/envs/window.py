"""The window of the "human" render mode. It uses Tk, which reports a missing display politely."""

import importlib.util
import os
import sys
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mppi_gym.errors import BackendError

_ADVICE = 'Use render_mode="rgb_array" to get frames without one.'
_MAX_DELAY = 0.1  # seconds without a new frame, and behind the clock, that we put up with


def has_display() -> bool:
    has_screen = sys.platform in ("win32", "darwin") or bool(os.environ.get("DISPLAY"))
    return has_screen and importlib.util.find_spec("_tkinter") is not None


class Window:
    """Shows frames in real time. It opens on the first, and stays shut once closed by hand."""

    def __init__(self, title: str) -> None:
        if not has_display():
            raise BackendError(
                f'render_mode="human" needs a display (DISPLAY is '
                f"{os.environ.get('DISPLAY') or 'not set'}) and Python's tkinter. {_ADVICE}"
            )
        self._title = title
        self._root: Any = None
        self._label: Any = None
        self._picture: Any = None
        self._dismissed = False
        self._episode_began = self._last_shown = 0.0

    def wants(self, episode_time: float) -> bool:
        """Wait until a frame is due. False if it should be skipped to catch up."""
        if self._dismissed:
            return False
        now = time.monotonic()
        late = now - self._episode_began - episode_time
        if episode_time == 0 or abs(late) > _MAX_DELAY:  # a reset, a restore or a slow agent
            self._episode_began = now - episode_time
            return True
        time.sleep(max(-late, 0))
        return late < _MAX_DELAY / 5 or now - self._last_shown > _MAX_DELAY

    def show(self, frame: NDArray[np.uint8]) -> None:
        import tkinter

        if self._root is None:
            try:
                self._root = tkinter.Tk()
            except tkinter.TclError as error:
                raise BackendError(f"Cannot open a window: {error}. {_ADVICE}") from None
            self._root.title(self._title)
            self._root.resizable(False, False)
            self._root.protocol("WM_DELETE_WINDOW", self._dismiss)
            self._picture = tkinter.PhotoImage(master=self._root)
            self._label = tkinter.Label(self._root, image=self._picture, borderwidth=0)
            self._label.pack()
        height, width, _ = frame.shape
        pixmap = b"P6 %d %d 255 " % (width, height) + frame.tobytes()
        self._picture.configure(data=pixmap, format="PPM", width=width, height=height)
        self._root.update()
        self._last_shown = time.monotonic()

    def close(self) -> None:
        root, self._root, self._label, self._picture = self._root, None, None, None
        if root is not None:
            root.destroy()

    def _dismiss(self) -> None:
        self._dismissed = True
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Window, (self._title,)
