"""Wald intervals and tests, and hypotheses in the forms in which users write them."""

import ast
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from seqbias_jax._errors import DataError, SpecificationError, fraction, suggestion
from seqbias_jax.engine import covariance, standard_errors

_DRAWS = 2**17  # for the distribution of the largest statistic
_BLOCKS = 32  # in which those are drawn, to save memory
_FAR_TAIL = 1e-3  # a P under which the draws are too few
_REPEATED = 1e-7  # of the largest singular value; that restriction follows from the others
# Text, coefficients by a parameter's label (a tuple in a grid), a list of these, or a matrix.
Hypothesis = str | Mapping[Any, float] | Sequence[str | Mapping[Any, float]] | ArrayLike


class WaldTest(NamedTuple):
    """A joint test of linear restrictions, from a fit's `wald_test`.

    Attributes:
        statistic: χ² on `df` degrees of freedom. If the fit has a correction, it is F on `df` and
            `df_denom`.
        pvalue: The chance of so large a statistic if the restrictions hold.
        df: The number of restrictions.
        df_denom: The F distribution's second degrees of freedom; infinite for χ².
    """

    statistic: float
    pvalue: float
    df: int
    df_denom: float


WaldTest.__module__ = "seqbias_jax"  # a pickle must name it by its public home


@dataclass(frozen=True)
class Wald:
    """Estimates, with each unit's influence on them."""

    estimate: np.ndarray
    influence: np.ndarray
    df: float | np.ndarray  # one number, or one for each estimate
    # Where the design gives degrees of freedom: those of some combinations of the estimates.
    degrees: Callable[[np.ndarray], float] | None = None

    @cached_property
    def errors(self) -> np.ndarray:
        return standard_errors(self.influence)

    @property
    def statistics(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate / self.errors

    def mapped(self, matrix: np.ndarray, estimate: np.ndarray | None = None) -> "Wald":
        """Linear combinations, or a function with this value and this Jacobian."""
        value = matrix @ self.estimate if estimate is None else estimate
        if (degrees := self.degrees) is not None:
            each = np.array([degrees(row[None]) for row in matrix])
            return Wald(value, self.influence @ matrix.T, each, lambda rows: degrees(rows @ matrix))
        # A combination gets the fewest degrees of freedom of any estimate that is in it.
        used = np.broadcast_to(self.df, self.estimate.shape)
        df = np.where(matrix != 0, used, used.max()).min(axis=1)
        return Wald(value, self.influence @ matrix.T, df)

    def pvalues(self, simultaneous: bool = False) -> np.ndarray:
        size = np.abs(self.statistics)
        alone = 2 * special.stdtr(self.df, -size)
        if not simultaneous:
            return alone
        beyond = 1 - np.searchsorted(self._largest, size) / _DRAWS
        # Bonferroni's bound is nearly exact in the far tail, where simulation is not.
        bound = np.minimum(1, alone * len(size))
        return np.where(bound < _FAR_TAIL, bound, np.clip(beyond, alone, bound))

    def interval(self, alpha: float, simultaneous: bool = False) -> np.ndarray:
        alpha = fraction("alpha", alpha)
        critical = -special.stdtrit(self.df, alpha / 2)
        if simultaneous:
            bound = -special.stdtrit(self.df, alpha / 2 / len(self.estimate))
            critical = np.clip(np.quantile(self._largest, 1 - alpha), critical, bound)
        return self.estimate[:, None] + np.outer(critical * self.errors, [-1, 1])

    @cached_property
    def _largest(self) -> np.ndarray:
        """Sorted draws of the largest absolute statistic, the same at every call."""
        scaled = self.influence / np.where(self.errors > 0, self.errors, 1.0)
        values, vectors = np.linalg.eigh(covariance(scaled))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        rng = np.random.default_rng(0)
        df = np.min(self.df)
        blocks = (
            rng.standard_normal((_DRAWS // _BLOCKS, len(root))) @ root for _ in range(_BLOCKS)
        )
        largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
        if np.isfinite(df):
            largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
        return np.sort(largest)

    def table(
        self, alpha: float, simultaneous: bool = False, labels: Mapping[str, pd.Index] | None = None
    ) -> pd.DataFrame:
        """The columns of `tidy`, after any `labels`."""
        low, high = self.interval(alpha, simultaneous).T
        return pd.DataFrame(
            {
                **(labels or {}),
                "estimate": self.estimate,
                "std_error": self.errors,
                "statistic": self.statistics,
                **({} if self.degrees is None else {"df": self.df}),
                "p_value": self.pvalues(simultaneous),
                "conf_low": low,
                "conf_high": high,
            }
        )

    def test(self) -> WaldTest:
        """That all the estimates are zero."""
        count, df = len(self.estimate), float(np.min(self.df))
        scale = np.where(self.errors > 0, self.errors, 1.0)
        _, values, vectors = np.linalg.svd(self.influence / scale, full_matrices=False)
        if len(values) < count or values[-1] <= _REPEATED * values[0]:
            raise DataError(
                f"These {count} restrictions cannot be tested together: one repeats the others, "
                "or there are too few independent units. Test fewer."
            )
        chi2 = float(np.sum((vectors @ (self.estimate / scale) / values) ** 2))
        if self.degrees is not None:
            hotelling = float(self.degrees(np.eye(count)))
            if (df := hotelling - count + 1) <= 0:
                raise DataError(
                    f"There are too few independent units to test {count} restrictions together. "
                    "Test fewer."
                )
            chi2 *= df / hotelling
        if np.isinf(df):
            return WaldTest(chi2, float(special.chdtrc(count, chi2)), count, df)
        return WaldTest(chi2 / count, float(special.fdtrc(count, df, chi2 / count)), count, df)


def restrictions(hypothesis: Hypothesis | None, names: Sequence[Hashable]) -> np.ndarray:
    """Rows of coefficients on the parameters, each followed by a constant to be added."""
    count = len(names)
    if hypothesis is None:
        return np.eye(count, count + 1)
    if isinstance(hypothesis, str):
        return _from_text(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        terms = (weight * _named(name, names) for name, weight in hypothesis.items())
        return sum(terms, np.zeros((1, count + 1)))
    if (
        isinstance(hypothesis, list | tuple)
        and hypothesis
        and isinstance(hypothesis[0], str | Mapping)
    ):
        return np.vstack([restrictions(item, names) for item in hypothesis])
    matrix = np.atleast_2d(np.asarray(hypothesis, float))
    if matrix.ndim != 2 or matrix.shape[1] != count or not len(matrix):
        raise SpecificationError(
            f"A matrix of restrictions needs {count} columns, one for each parameter."
        )
    return np.pad(matrix, [(0, 0), (0, 1)])


def _named(name: Hashable, names: Sequence[Hashable]) -> np.ndarray:
    if name not in names:
        raise SpecificationError(f"There is no parameter {name!r}.{suggestion(name, names)}")
    return np.eye(1, len(names) + 1, list(names).index(name))[0]


def _is_column_of(term: str, name: str) -> bool:
    """Whether `name` is the term with a level after each factor, as in `band[T.[0, 5)]:x`."""
    level = r"(?:\[(?:(?!\]:).)*\])?"
    pattern = ":".join(re.escape(factor) + level for factor in term.split(":"))
    return bool(re.fullmatch(pattern, name)) or term == re.sub(r"\[.*?\]", "", name)


def _from_text(text: str, names: Sequence[Hashable]) -> np.ndarray:
    """A name, a term with several columns, or equations such as `a - 2*b = 1, c = 0`."""
    labels = [str(name) for name in names]
    if columns := [name for name in labels if _is_column_of(text.strip(), name)]:
        return np.array([_named(name, labels) for name in columns])
    # Each parameter's name becomes _0, _1 and so on, which Python can parse.
    longest = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({longest})(?!\w)", lambda m: f" _{labels.index(m[0])} ", text)
    fault = SpecificationError(
        f"Cannot read {text!r} as linear in the parameters, like 'a - 2*b = 1'."
        + suggestion(text, labels)
    )

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < len(labels):
                return _named(labels[int(name[1:])], labels)
            case ast.Constant(value=int() | float() as number):
                return np.append(np.zeros(len(labels)), number)
            case ast.UnaryOp(op=ast.USub()):
                return -value(node.operand)
            case ast.BinOp(op=ast.Add()):
                return value(node.left) + value(node.right)
            case ast.BinOp(op=ast.Sub()):
                return value(node.left) - value(node.right)
            case ast.Compare(ops=[ast.Eq()]):
                return value(node.left) - value(node.comparators[0])
            case ast.BinOp(op=ast.Mult() | ast.Div() as operator):
                left, right = value(node.left), value(node.right)
                if not right[:-1].any() and right[-1]:
                    return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
                if not left[:-1].any() and isinstance(operator, ast.Mult):
                    return left[-1] * right
        raise fault

    try:
        parts = ast.parse(f"[{re.sub('=+', '==', plain)}]", mode="eval").body
    except SyntaxError as error:
        raise fault from error
    if not isinstance(parts, ast.List) or not parts.elts:
        raise fault
    return np.array([value(part) for part in parts.elts])
