"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType

from seqbias_jax._errors import SeqbiasError


def require(module: str, *, extra: str, package: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SeqbiasError(
            f"{purpose} needs the '{extra}' extra. Install it with: pip install {package} "
            f'(or, in a clone of seqbias_jax: pip install ".[{extra}]")'
        ) from error
