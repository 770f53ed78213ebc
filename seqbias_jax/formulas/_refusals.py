"""Grounds for refusing a term: the limits on its size, and why it cannot be parsed or evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager

from seqbias_jax._errors import DataError, SpecificationError

# Far above real use, and each checked before anything is allocated.
MAX_LENGTH = 20_000  # characters
MAX_NESTING = 20  # brackets within brackets
MAX_DEPTH = 100  # operations applied one on top of another in an expression
MAX_TERMS = 2_000
MAX_FACTORS = 8  # in one interaction
MAX_HISTORY = 500
MAX_OFFSET = 1_000_000  # jobs that `past` and `future` may step
MAX_BASIS = 100  # a spline's `df` or knots
MAX_DEGREE = 20  # of a spline or polynomial
MAX_LEVELS = 1_000  # of one factor, among the pairs
MAX_COLUMNS = 2_000  # of one design


class Refusal(Exception):
    """Why a text is refused. The caller adds the text and the keyword that gave it."""


class Unreadable(Refusal):
    """The text is not well formed."""


class Unfit(Exception):
    """Why values do not suit what is asked of them. The caller adds whose term it is."""


class Misuse(Unfit):
    """The same, where the formula or a function is at fault rather than the data."""


@contextmanager
def blaming(term: str, role: str) -> Iterator[None]:
    """Turn a reason into the package's error, naming the term."""
    try:
        yield
    except Unfit as reason:
        error_class = SpecificationError if isinstance(reason, Misuse) else DataError
        subject = f"The term '{term}' in `{role}=`" if role else f"The column '{term}'"
        raise error_class(f"{subject} {reason}") from reason.__cause__
