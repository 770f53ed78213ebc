"""Reading tables and study files."""

from seqbias_jax.files._read import read_table

__all__ = ["read_table"]
