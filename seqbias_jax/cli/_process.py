"""What the command does to a process that it owns: signals, start-up and the compiler's effort."""

import gc
import os
import signal
import sys
from types import FrameType

INTERRUPTED, PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE

_owned = False


def take_over() -> None:
    global _owned
    _owned = True
    signal.signal(signal.SIGINT, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage


def compile_quickly() -> None:
    """For one small fit: compiling takes under half as long, and running twice as long."""
    if not _owned:
        return
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # later versions lack the flag, and would abort on it
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}"


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Leave at once, since JAX can swallow a KeyboardInterrupt; but let a writer clean up."""
    while frame is not None:
        if frame.f_code.co_name == "write_whole":
            raise KeyboardInterrupt
        frame = frame.f_back
    os._exit(INTERRUPTED)
