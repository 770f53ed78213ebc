"""Keeping several processes in step."""

from collections.abc import Callable
from typing import TypeVar

from seqbias_jax._errors import SeqbiasError
from seqbias_jax.design._values import Gather

T = TypeVar("T")


def together(gather: Gather, step: Callable[[], T]) -> T:
    """Run a step that does not gather. If it fails in one process, it fails in all."""
    try:
        result = step()
    except SeqbiasError as error:
        gather((type(error), str(error)))
        raise
    for process, failure in enumerate(gather(None)):
        if failure is not None:
            raise failure[0](f"In process {process}: {failure[1]}")
    return result


def union(gather: Gather, labels: list[str]) -> list[str]:
    """This process's labels, followed by those that only other processes have."""
    parts = gather(labels)
    if len(parts) == 1:
        return labels
    return list(dict.fromkeys(labels + [label for part in parts for label in part]))
