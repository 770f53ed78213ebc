"""The test for a shared cause.

`_comparison.py` refits a result's cells by the pooled, within-panel and drift estimators.
`_test.py` holds the outcome, and `_conclusion.py` has the rules and the words for reading it.
"""

from seqbias_jax.lag.shared_cause._comparison import Fitted, compare
from seqbias_jax.lag.shared_cause._conclusion import Comparison, Conclusion, Estimate
from seqbias_jax.lag.shared_cause._test import (
    ON_DIFFERENCES,
    SharedCauseTest,
    compared_fits,
    compared_terms,
    comparison_warnings,
    issue_comparison_warnings,
    tested_result,
)

__all__ = [
    "ON_DIFFERENCES",
    "Comparison",
    "Conclusion",
    "Estimate",
    "Fitted",
    "SharedCauseTest",
    "compare",
    "compared_fits",
    "compared_terms",
    "comparison_warnings",
    "issue_comparison_warnings",
    "tested_result",
]
