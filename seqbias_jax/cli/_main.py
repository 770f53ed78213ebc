"""Running a command: its messages and its exit status.

If the command owns the process, it also sets the signals, the streams and the compiler's effort.
"""

import gc
import importlib
import os
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from types import FrameType

from seqbias_jax._errors import SeqbiasError, SeqbiasWarning
from seqbias_jax._runtime.cache import cache_folder, enable_cache, without_cache
from seqbias_jax.cli._parser import build_parser

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE
SOME_FAILED = 1  # some cells of a grid failed, and the rest were written
_owned = False


def main(argv: Sequence[str] | None = None) -> int:
    """Run `seqbias`. Without `argv` it owns the process, and ends it."""
    if argv is not None:
        return _guarded(argv)
    _take_over()
    status = _guarded(None)
    sys.stderr.flush()
    os._exit(status)  # unloading JAX would take a tenth of a short run


def _guarded(argv: Sequence[str] | None) -> int:
    try:
        try:
            arguments = build_parser().parse_args(argv)
            with without_cache() if arguments.no_cache else nullcontext():
                return _run(arguments, own_process=argv is None)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        print(f"error: {error}", file=sys.stderr)
        return 2


def _run(arguments: Namespace, own_process: bool) -> int:
    command = importlib.import_module(f"seqbias_jax.cli._{arguments.command}")
    if own_process and cache_folder() is not None:
        enable_cache()
    said: dict[str, None] = {}  # an ordered set of the messages so far, which the command can read

    def say(kind: str, message: object) -> None:
        text = spelled(str(message), flags=arguments.command != "run")
        if text not in said:
            said[text] = None
            print(f"{kind}: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SeqbiasWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            return command.run(arguments, said) or 0
        except SeqbiasError as error:
            say("error", error)
            return 2
        except MemoryError:
            say("error", "Out of memory. Use fewer rows, columns or terms.")
            return 2


def spelled(message: str, flags: bool = True) -> str:
    """A message with its keywords as flags, or as the keys of a study file."""
    return re.sub(
        r"`(\w+)=`", lambda m: "--" + m[1].replace("_", "-") if flags else f"`{m[1]}`", message
    )


def _take_over() -> None:
    global _owned
    _owned = True
    signal.signal(signal.SIGINT, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        # A terminal knows its own encoding; a file or a pipe would get the legacy code page.
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage


def compile_quickly() -> None:
    """For one small simulation: compiling takes under half as long, and running twice as long."""
    if not _owned:
        return
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know, so each goes only to versions that have it.
    known_before = {
        "--xla_cpu_use_fusion_emitters=false": (0, 11),
        "--xla_cpu_parallel_codegen_split_count=1": (0, 13),  # programs compile side by side
    }
    flags = [flag for flag, version in known_before.items() if jax.__version_info__ < version]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Leave at once, since JAX can swallow a KeyboardInterrupt; but let a writer clean up."""
    while frame is not None:
        if frame.f_code.co_name == "write_whole":
            raise KeyboardInterrupt
        frame = frame.f_back
    os._exit(_INTERRUPTED)
