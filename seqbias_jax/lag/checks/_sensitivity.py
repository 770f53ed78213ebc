"""How much unmeasured confounding would change the conclusion."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import ConvergenceError, SpecificationError, choice, fraction
from seqbias_jax._stored import Stored
from seqbias_jax.engine import Unsolved, find_roots, influence, slopes
from seqbias_jax.inference import Wald
from seqbias_jax.lag.fitting import LagSolution, Model, spread_of

_POINTS = 21  # of the default table
_MARGIN = 1.5  # that table's largest c, as a multiple of the tipping or null point
_FURTHEST = 2.0**20  # standard errors; a zero beyond this means that c does not move the term
_BRACKETS = 1.25 * 2.0 ** np.arange(6)  # multiples of the linear guess, at which a zero is sought
_TOLERANCE = 1e-9  # of that bracket


class Sensitivity(Stored):
    """One term of β against unmeasured confounding, from `LagEffect.sensitivity`.

    The confounding c is how much higher, for reasons unrecorded, the outcome after a treated job
    would have been anyway. Under the log link it is on the log scale. For a moderator's term, it
    is per unit of the moderator.

    Attributes:
        term: The term's name.
        tipping_point: The c nearest to 0 at which the interval's end touches zero, so that
            significance is lost or gained. NaN if no c does that.
        null_point: The c at which the estimate is zero, or NaN if there is none.
    """

    term: str
    tipping_point: float
    null_point: float
    _table: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """Tabulate the estimate, with a row for each amount of confounding.

        Returns:
            A DataFrame of `confounding`, `estimate`, `std_error`, `statistic`, `p_value`,
            `conf_low`, `conf_high` and `slope`, which is the estimate's derivative in the
            confounding.
        """
        return self._table.copy()

    def __repr__(self) -> str:
        table = self._table.to_string(index=False, float_format="{:.4g}".format)
        return (
            f"The conclusion on {self.term} tips at a confounding of {self.tipping_point:.4g}, and "
            f"the estimate is zero at {self.null_point:.4g}.\n{table}"
        )


def sensitivity(
    solution: LagSolution,
    errors: pd.Series,
    confounding: ArrayLike | None,
    term: str | None,
    alpha: float,
) -> Sensitivity:
    """`errors` are the fit's standard errors, by term."""
    from scipy.optimize import brentq

    alpha = fraction("alpha", alpha)
    names = list(errors.index)
    term = names[0] if term is None else choice("term", term, names)
    estimator = solution.model.estimator.confounded()
    place = names.index(term)
    constants = {"confounding": np.zeros(()), "confounded": _column(solution, place)}
    design = replace(solution.design, runtime_constants=solution.root.runtime_constants | constants)
    model = Model(estimator, design)
    row = solution.to_user[place]  # gives the term from the engine's β
    problem = model.problem
    if design.options.distributed:
        raise SpecificationError(
            "A sensitivity analysis runs in one process. Fit without `distributed=`."
        )
    # c does not move ξ, so the basis of q·f stays as it was fitted.
    system = problem.system._replace(orthonormalise=None, orthonormalised_stage=None)
    beta = model.keys.index("beta")
    error = float(errors.iloc[place])

    @cache
    def at(c: float) -> dict[str, float]:
        constants = problem.constants._replace(
            runtime=design.runtime_constants | {"confounding": np.array(c, float)}
        )
        assumed = problem.replacing(system=system, constants=constants)
        try:
            [root] = find_roots(assumed, solution.root.theta)
        except Unsolved:
            raise ConvergenceError(
                f"There is no root at a confounding of {c:g}. Try less."
            ) from None
        spread = spread_of(model, root, influence(assumed, [root])[0], row[None])
        wald = Wald(np.array([row @ root.theta[beta]]), spread.influence, spread.df)
        slope = row @ slopes(assumed, root, "confounding")
        return {"confounding": c, **wald.table(alpha).iloc[0], "slope": slope}

    def crossing(column: str) -> float:
        """Bracket a zero, from the linear guess outward."""
        value, slope = at(0.0)[column], at(0.0)["slope"]
        if value == 0:
            return 0.0
        if abs(value) > _FURTHEST * abs(slope) * error:
            return np.nan
        for reach in -value / slope * _BRACKETS:
            try:
                if at(reach)[column] * value <= 0:
                    return brentq(lambda c: at(c)[column], 0.0, reach, xtol=_TOLERANCE * abs(reach))
            except ConvergenceError:
                break
        return np.nan

    tipping = crossing("conf_low" if at(0.0)["estimate"] > 0 else "conf_high")
    null = crossing("estimate")
    if confounding is None:
        furthest = np.nanmax(np.abs([tipping, null, 2 * error]))
        confounding = _MARGIN * furthest * np.linspace(-1, 1, _POINTS)
    table = pd.DataFrame([at(float(c)) for c in np.atleast_1d(confounding)])
    return Sensitivity(term=term, tipping_point=tipping, null_point=null, _table=table)


def _column(solution: LagSolution, place: int) -> np.ndarray:
    """A term's own column, as a combination of 1 and the design's f.

    Confounding that is the same for every pair would cancel in an interaction.
    """
    size = len(solution.design.effect.names)
    if len(solution.to_user) != size:  # a user's own β has no columns
        return np.eye(size + 1)[0]
    return np.append(0, np.linalg.inv(solution.to_user)[:, place])
