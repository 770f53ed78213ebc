"""Reading tables and study files."""

from seqbias_jax.files._encoding import decoded
from seqbias_jax.files._options import MarksFromFlags
from seqbias_jax.files._paths import find_files
from seqbias_jax.files._read import read_table

__all__ = ["MarksFromFlags", "decoded", "find_files", "read_table"]
