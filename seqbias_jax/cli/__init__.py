"""The `seqbias` command. Its flags are public; its modules are not."""

from seqbias_jax.cli._main import main

__all__ = ["main"]
