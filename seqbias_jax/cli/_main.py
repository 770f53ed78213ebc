"""Running a command: its messages, its exit status and how it ends when interrupted."""

import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any

from seqbias_jax._cache import enable_cache
from seqbias_jax._errors import SeqbiasError, SeqbiasWarning
from seqbias_jax.cli._parser import build_parser

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run `seqbias`. Without `argv` it owns the process: its signals, streams and JAX's cache."""
    if argv is None:
        signal.signal(signal.SIGINT, _interrupt)
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        try:
            return _run(build_parser().parse_args(argv), own_process=argv is None)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        # Python flushes standard output again as it exits, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        print(f"error: {error}", file=sys.stderr)
        return 2


def _run(arguments: Any, own_process: bool) -> int:
    command = importlib.import_module(f"seqbias_jax.cli._{arguments.command}")
    if own_process and not (arguments.no_cache or os.environ.get("SEQBIAS_NO_CACHE")):
        enable_cache()
    said: dict[str, None] = {}

    def say(kind: str, message: object) -> None:
        text = spelled(str(message), flags=arguments.command != "run")
        if text not in said:
            said[text] = None
            print(f"{kind}: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SeqbiasWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            command.run(arguments, said)
        except SeqbiasError as error:
            say("error", error)
            return 2
        except MemoryError:
            say("error", "Out of memory. Use fewer rows, columns or terms.")
            return 2
    return 0


def spelled(message: str, flags: bool = True) -> str:
    """A message with its keywords as flags, or as the keys of a study file."""
    return re.sub(
        r"`(\w+)=`", lambda m: "--" + m[1].replace("_", "-") if flags else f"`{m[1]}`", message
    )


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Leave at once, since JAX can swallow a KeyboardInterrupt; but let a writer clean up."""
    while frame is not None:
        if frame.f_code.co_name == "write_whole":
            raise KeyboardInterrupt
        frame = frame.f_back
    os._exit(_INTERRUPTED)
