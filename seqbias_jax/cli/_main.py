"""Running a command: its messages and its exit status."""

import importlib
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from seqbias_jax._errors import SeqbiasError, SeqbiasWarning
from seqbias_jax._runtime.cache import cache_folder, enable_cache, without_cache
from seqbias_jax.cli._parser import build_parser
from seqbias_jax.cli._process import INTERRUPTED, PIPE_CLOSED, take_over


def main(argv: Sequence[str] | None = None) -> int:
    """Run `seqbias`. Without `argv` it owns the process, and ends it."""
    if argv is not None:
        return _guarded(argv)
    take_over()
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
        return INTERRUPTED
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        print(f"error: {error}", file=sys.stderr)
        return 2


def _run(arguments: Namespace, own_process: bool) -> int:
    command = importlib.import_module(f"seqbias_jax.cli._{arguments.command}")
    if own_process and cache_folder() is not None:
        enable_cache()
    said: dict[str, None] = {}  # a set in order, which the command sees grow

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
