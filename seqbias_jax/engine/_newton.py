"""Only for pickles from earlier releases, which name `core.Status` by its place here."""

from seqbias_jax.engine._roots._newton import Status

__all__ = ["Status"]
