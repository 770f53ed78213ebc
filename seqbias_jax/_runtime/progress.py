"""One progress line: a bar for every long loop, and a word on any long wait for the compiler."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from tqdm import tqdm

_DELAY = 2.0  # seconds before anything is shown, so that quick work prints nothing
_PAUSE = 1.0  # seconds without compiling, after which a new wait begins
_COMPILING = "Compiling, for this shape of model"

_open_bars: list["tqdm[Any]"] = []  # the innermost is last


def progress_bar(total: int, description: str, show: bool = True) -> "tqdm[Any]":
    """A tqdm bar on standard error that appears only once the work has run for a while."""
    # Passing `disable=False` would override the user's TQDM_DISABLE.
    hidden: dict[str, Any] = {} if show and _is_watched(sys.stderr) else {"disable": True}
    return _bar_class()(total=total, desc=description, delay=_DELAY, leave=False, **hidden)


@cache
def _bar_class() -> type["tqdm[Any]"]:
    """Made on first use, so that importing this module does not import tqdm."""
    from tqdm import tqdm

    class Bar(tqdm):
        """Inside its `with`, it is the progress line, even if it is hidden."""

        def __enter__(self) -> "Bar":
            _open_bars.append(self)
            return self

        def __exit__(self, *error: object) -> None:
            # By identity, since tqdm's bars are equal if they have the same place on the screen.
            _open_bars[:] = [bar for bar in _open_bars if bar is not self]
            super().__exit__(*error)

    return Bar


class _CompilingNotice:
    """Says that programs are being compiled, once they have together taken `_DELAY`.

    A fit compiles several in a row, each in under a second. The notice goes when each is done,
    since none knows that it is the last, and so it never stays among the user's own output.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._under_way = 0  # programs, on all threads
        self._waited = 0.0  # seconds, in this wait's earlier programs
        self._changed = -_PAUSE  # when compiling last began or ended
        self._timer: threading.Timer | None = None
        self._bar: tqdm[Any] | None = None  # the loop's bar, while it carries the notice
        self._line: tqdm[Any] | None = None  # or else a line of its own

    def begin(self) -> None:
        with self._lock:
            self._under_way += 1
            if self._under_way > 1:
                return
            now = time.monotonic()
            if now - self._changed > _PAUSE:
                self._waited = 0.0
            self._changed = now
            self._timer = threading.Timer(_DELAY - self._waited, self._show)
            self._timer.daemon = True
            self._timer.start()

    def end(self) -> None:
        with self._lock:
            self._under_way -= 1
            if self._under_way or self._timer is None:
                return
            self._timer.cancel()
            now = time.monotonic()
            self._waited += now - self._changed
            self._changed = now
            if self._bar is not None:
                self._bar.set_postfix_str("")
            if self._line is not None:
                self._line.close()
            self._timer = self._bar = self._line = None

    def _show(self) -> None:
        with self._lock:
            if threading.current_thread() is not self._timer:  # that program is done already
                return
            if bars := _open_bars[-1:]:  # one read, since another thread may close the bar
                self._bar = bars[0]
                self._bar.delay = 0  # or tqdm would not clear a bar that only we have drawn
                self._bar.set_postfix_str("compiling")
            else:
                self._line = _bar_class()(desc=_COMPILING, bar_format="{desc}", leave=False)


_notice = _CompilingNotice()


@contextmanager
def compiling() -> Iterator[None]:
    """The context for tracing and compiling a program."""
    if not _is_watched(sys.stderr):
        yield
        return
    _notice.begin()
    try:
        yield
    finally:
        _notice.end()


def _is_watched(stream: TextIO) -> bool:
    """Whether it is a terminal or a notebook's output, and not a file or a pipe."""
    if any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__):
        return True
    return hasattr(stream, "isatty") and not getattr(stream, "closed", False) and stream.isatty()
