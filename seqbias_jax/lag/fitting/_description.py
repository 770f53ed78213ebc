"""What is said of an estimator, in summaries and reports."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from seqbias_jax.lag.fitting._facts import Facts
from seqbias_jax.lag.fitting._options import Options


@dataclass(frozen=True)
class Description(ABC):
    """An estimator's words. They read no data, since a stored result must give them unsolved."""

    name: str  # the estimator's
    method: ClassVar[str]  # how a paper would name it

    def described(self, options: Options) -> str:
        """`method`, unless an option makes that untrue."""
        return self.method

    @abstractmethod
    def population(self, facts: Facts, options: Options) -> str:
        """A sentence on whose effects are averaged, or nothing if that is not known."""

    @abstractmethod
    def assumptions(self, facts: Facts, options: Options) -> list[str]:
        """Sentences on what a causal reading needs."""

    def why_not_comparable(self, options: Options) -> str:
        """Why the test for a shared cause does not apply to it, or nothing if it does."""
        return f"it knows nothing of the {self.name} estimator. Run it on a fit of the default one."

    def notes(self, facts: Facts, options: Options) -> list[str]:
        """Its notes at the foot of a summary, which are not warnings."""
        return []

    def summary_facts(self, facts: Facts, options: Options) -> list[tuple[str, str]]:
        """Its own lines of a summary, each a label and a text."""
        return []
