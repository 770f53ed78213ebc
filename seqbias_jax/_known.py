"""A probability that is known by design."""

from numbers import Real

from seqbias_jax._errors import SpecificationError
from seqbias_jax._stored import Stored


class Known(Stored):
    """A known chance that the decision is 1: a column's name, or one number for every job.

    As `propensity=` it is right only if the decision affects neither whether the later job exists
    nor the later covariates that are adjusted for.

    >>> import seqbias_jax as sb
    >>> sb.Known(0.5), sb.Known("probability")
    (Known(0.5), Known('probability'))
    """

    value: str | float

    def __init__(self, value: str | float) -> None:
        if not isinstance(value, str) and not (isinstance(value, Real) and 0 < value < 1):
            raise SpecificationError(
                f"A known probability is a column, or a number strictly between 0 and 1: {value!r}."
            )
        super().__init__(value=value if isinstance(value, str) else float(value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.value == other.value

    def __hash__(self) -> int:
        return hash(self.value)

    def __repr__(self) -> str:
        return f"Known({self.value!r})"
