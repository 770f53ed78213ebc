"""A probability that is known by design."""

from numbers import Real

from seqbias_jax._errors import SpecificationError
from seqbias_jax._stored import Stored


class Known(Stored):
    """A chance that the decision is 1 which is known by design, for `propensity` or `numerator`.

    As `propensity=` it is right only if the decision affects neither whether the later job exists
    nor the later covariates that are adjusted for.

    Args:
        value: The column or expression that holds each job's chance, or one number for every job.
            It is kept as the attribute `value`.

    Raises:
        SpecificationError: If `value` is neither text nor a number strictly between 0 and 1.

    Example:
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
