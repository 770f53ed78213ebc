"""An estimator that compares jobs only within their panel, so a shared cause does not fool it.

With x = [g; A·f], θ = (α, β) solves Σ ω·z·(y* − x*′θ) = 0. A star takes off the mean of the panel's
later pairs, which removes its level. z takes off the mean of the earlier ones, so that it holds
nothing that the residual's errors could have moved. docs/within-panel.md has the details.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from seqbias_jax._errors import DataError, listing
from seqbias_jax._processes import anywhere, total
from seqbias_jax.design import Basis, Column, Matrix, Pairs, whiten
from seqbias_jax.engine import Constants, TracedSystem, allocate, shared_width
from seqbias_jax.formulas import readings
from seqbias_jax.lag.checks import HINT, association, examine_information, next_earlier_decision
from seqbias_jax.lag.estimators._instruments import (
    canonical,
    is_singular,
    main_columns,
    own_instruments,
    weak_directions,
    weakly_identified,
)
from seqbias_jax.lag.estimators._neighbours import Neighbours
from seqbias_jax.lag.fitting import (
    About,
    Design,
    Estimator,
    Findings,
    LagSolution,
    Theta,
    Treated,
    joined,
    traced_system,
    unidentified,
)


def within_panel_equations(theta: Theta, pair: Any, given: Any) -> Theta:
    """Every array already holds its factor √ω. There is no g if the panels absorb all of it."""
    residual = pair["y"] @ given["outcome"] - pair["f"] @ theta["beta"]
    if "g" not in pair:
        return {"beta": residual * pair["z_f"]}
    residual -= pair["g"] @ theta["alpha"]
    return {"alpha": residual * pair["z_g"], "beta": residual * pair["z_f"]}


class _Block(NamedTuple):
    """The columns of g, or of A·f: x* made orthonormal, and their instruments."""

    x: Matrix
    z: np.ndarray  # with any spare columns that x has
    own_instruments: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class WithinPanel(Estimator):
    name = "within-panel"
    method = (
        "an estimator that takes each pair's deviation from the later pairs of its panel, and uses "
        "its deviation from the earlier ones as an instrument. It is an addition to the lag-effect "
        "method"
    )
    accepts = ("window",)
    names_redundant_columns: bool = True

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        options = self.options
        neighbours = self._neighbours(pairs)
        design = Design.begin(options, pairs, effect, outcomes, neighbours.inner)
        design.left_out["no neighbour on one side"] = pairs.count - design.pairs.count
        design.learned = True  # the instruments are chosen from the data
        design.rows = {"y": _outcomes(design, pairs, neighbours)}
        formula = options.formula(options.baseline, "baseline")
        baseline = pairs.columns(formula).columns
        design.covariates += baseline
        g = joined(baseline, design.effect.columns)
        key = "within", outcomes, *(column.key for column in g)
        blocks = {"g": pairs.once(key, lambda: _baseline(design, pairs, neighbours, g))}
        blocks["f"] = _effect(design, pairs, neighbours)
        for name, block in blocks.items():
            if block is not None:
                design.put(name, block.x)
                design.rows[f"z_{name}"] = block.z[:, : len(block.x.basis.columns)]
                if block.x.wide is not None:
                    design.wide[f"z_{name}"] = block.z
        design.facts["own_instruments"] = blocks["g"].own_instruments if blocks["g"] else ()
        if self.names_redundant_columns:
            design.note_dropped({"g": "baseline"}, silent=g[len(baseline) :])
        _check_instruments(design)
        return design

    def _neighbours(self, pairs: Pairs) -> Neighbours:
        return pairs.once("neighbours", lambda: Neighbours.of(pairs, self.options.window))

    def start(self, design: Design, outcome: int) -> Theta:
        blocks = {"alpha": design.bases.get("g"), "beta": design.bases["f"]}
        return {key: np.zeros(len(basis.columns)) for key, basis in blocks.items() if basis}

    def system(self, design: Design, start: Theta) -> tuple[TracedSystem, Constants]:
        return traced_system(within_panel_equations, design, start)

    def examine(self, solutions: Sequence[LagSolution]) -> list[Findings]:
        first = solutions[0]
        design, [inverse] = first.design, first.root.inverses
        rows = first.to_user @ inverse[-len(first.to_user) :]
        size = rows.shape[1] - len(rows)
        shares = design.real("z_f") @ rows[:, size:].T
        if size:
            shares += design.real("z_g") @ rows[:, :size].T
        neighbours = self._neighbours(first.pairs)
        found = examine_information(solutions, shares, neighbours.root_weight**2)
        history = _omitted_history(solutions, neighbours)
        return [
            own.adding({"omitted_history": x}, []) for own, x in zip(found, history, strict=True)
        ]

    @classmethod
    def population(cls, about: About, keywords: About) -> str:
        return (
            "Each pair is compared only with others in its own panel, so the average is over "
            "panels in which the decision varies."
        )

    @classmethod
    def assumptions(cls, about: About, keywords: About) -> list[str]:
        steps = about["own_instruments"]
        return [
            "Each panel may have an unrecorded level of its own, which is constant or wanders as "
            "a random walk.",
            "Given that level, the baseline and effect models are right, and the baseline holds "
            "any earlier decisions that still matter. There is no propensity model, so this "
            "estimator is not doubly robust.",
            *[
                f"The terms {listing(steps)} change as a step or a slow drift, so they are assumed "
                "not to depend on earlier decisions."
            ]
            * bool(steps),
        ]

    @classmethod
    def remarks(cls, about: About, keywords: About) -> list[str]:
        return ["Assumed: " + " ".join(cls.assumptions(about, keywords))]

    @classmethod
    def summary_facts(cls, about: About, keywords: About) -> list[tuple[str, str]]:
        window = keywords["window"]
        reach = "the whole panel" if window is None else f"{window:,} jobs on each side"
        return [("Window", reach)]


@dataclass(frozen=True)
class _Deviations:
    """x* of a column, in the form that `whiten` takes."""

    column: Any
    values: np.ndarray
    parts = (None,)  # so it is no intercept

    @property
    def key(self) -> Any:
        return self.column.key

    def fill(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.values.take(rows, out=out, mode="clip")


def _block(
    pairs: Pairs, neighbours: Neighbours, columns: Sequence[Any], wide: bool = False
) -> _Block | None:
    """The columns that vary within panels, or None if none does."""
    count, values = len(neighbours.places), np.empty(len(pairs))
    z = np.empty((len(columns), count))
    x: list[_Deviations] = []
    for column in columns:
        column.fill(pairs.first, values)
        z[len(x)], star = neighbours.deviations(values)
        if anywhere(star.any()):
            x.append(_Deviations(column, star))
    if not x:
        return None
    whitened = whiten(x, np.arange(count), wide=wide)
    basis = whitened.basis
    kept, dropped = ([own.column for own in each] for each in (basis.columns, basis.dropped))
    transform = np.zeros((len(x), len(kept)))
    transform[[own.column in kept for own in x]] = basis.transform
    instruments = allocate(count, shared_width(count, len(kept)) if wide else len(kept))
    np.matmul(z[: len(x)].T, transform, out=instruments[:count, : len(kept)])
    basis = replace(basis, columns=tuple(kept), dropped=tuple(dropped))
    return _Block(whitened._replace(basis=basis), instruments)


def _baseline(
    design: Design, pairs: Pairs, neighbours: Neighbours, g: Sequence[Column]
) -> _Block | None:
    """g, in which a step is its own instrument: z is 0 before it, and x* is 0 after it."""
    if (block := _block(pairs, neighbours, g, wide=True)) is None:
        return None
    basis, count = block.x.basis, len(neighbours.places)
    x, z, raw = (
        block.x.values[:count],
        block.z[:count, : len(basis.columns)],
        np.linalg.inv(basis.transform),
    )
    exogenous = np.array([not _reads_a_result(design, column) for column in basis.columns])
    if not exogenous.any():
        return block
    zz, zx = (total(z.T @ other) / design.pairs.count for other in (z, x))
    from_z, from_x = own_instruments(zz, zx, raw, exogenous)
    if not from_x.any():
        return block
    z[:] = z @ from_z + x @ from_x
    steps = main_columns(from_x[:, from_x.any(axis=0)], raw)
    return block._replace(own_instruments=_terms(basis.columns, steps))


def _reads_a_result(design: Design, column: Column) -> bool:
    """Whether a column reads the decision, an outcome or `after_decision`, at any job."""
    jobs = design.pairs.jobs
    read = {name for part in column.parts for name, *_ in readings(part.node, design.pairs.lag)}
    later = [jobs.table.resolve(name, "`after_decision=`") for name in design.options.results]
    results: list[Any] = [jobs.decision, *design.outcomes, *later]
    return any(jobs.table.sources(name) <= read for name in results)


def _effect(design: Design, pairs: Pairs, neighbours: Neighbours) -> _Block:
    jobs = pairs.jobs
    if not anywhere(neighbours.deviations(pairs.decision[: len(pairs)])[1].any()):
        raise DataError(
            f"The decision '{jobs.decision}' never varies within a panel, so the within-panel "
            "estimator has nothing to compare. Check `panel=`, or change `estimator=`."
        )
    columns = [Treated(column, jobs.decisions) for column in design.effect.columns]
    block = _block(pairs, neighbours, columns)
    kept = () if block is None else block.x.basis.columns
    lost = [column for column in columns if column not in kept]
    if block is None or lost:
        raise unidentified(lost, "where it matters, the decision never varies within a panel")
    return block


def _outcomes(design: Design, pairs: Pairs, neighbours: Neighbours) -> np.ndarray:
    raw, count = pairs.outcomes(design.outcomes)[: len(pairs)], len(neighbours.places)
    y = allocate(count, len(design.outcomes))
    for j, name in enumerate(design.outcomes):
        y[:count, j] = neighbours.deviations(np.ascontiguousarray(raw[:, j]))[1]
        if not anywhere(y[:count, j].any()):
            raise DataError(
                f"The outcome '{name}' never varies within a panel, so the within-panel estimator "
                "has no effect to estimate. Check `outcome=` and `panel=`."
            )
    return y


def _check_instruments(design: Design) -> None:
    """Refuse instruments that do not identify θ, and note the terms that weak ones spoil."""
    keys, count = [key for key in "gf" if key in design.bases], design.pairs.count
    x, z = ([design.real(prefix + key) for key in keys] for prefix in ("", "z_"))
    zz, zx = (total(np.block([[a.T @ b for b in other] for a in z])) / count for other in (z, x))
    bases: list[Basis] = [design.bases[key] for key in keys]
    to_raw, xx = block_diag(*(basis.transform for basis in bases)), np.eye(len(zz))
    columns, size = (
        [column for basis in bases for column in basis.columns],
        len(design.effect.names),
    )
    if len(keys) > 1:
        xx[-size:, :-size] = total(x[1].T @ x[0]) / count
        xx[:-size, -size:] = xx[-size:, :-size].T
    values, vectors = np.linalg.eigh(xx)
    if values[0] < 1e-12:
        raw = np.linalg.inv(bases[-1].transform)
        lost = list(compress(design.effect.columns, main_columns(vectors[-size:, :1], raw)))
        raise unidentified(
            lost, "within panels, the decision is a function of the baseline's terms"
        )
    found = canonical(zz, zx, xx)
    if not (weak := weak_directions(found, count)).any():
        return
    culprits = listing(_terms(columns, main_columns(found.of_x[:, weak], np.linalg.inv(to_raw))))
    remedy = (
        "It needs a decision that often switches within a panel. Longer panels, less history, "
        "fewer moderators or a larger `window=` may help."
    )
    if is_singular(found):
        raise DataError(
            f"The panels are too short for that much history: nothing earlier in a panel predicts "
            f"{culprits}, so the within-panel equations are singular. {remedy}"
        )
    if (spoilt := weakly_identified(found, count, to_raw[-size:])).any():
        design.notes.append(
            f"The within-panel estimate of {listing(compress(design.effect.names, spoilt))} is "
            f"unreliable, and so is its interval: the instruments for {culprits} are weak. {remedy}"
        )


def _omitted_history(solutions: Sequence[LagSolution], neighbours: Neighbours) -> list[int]:
    """For each outcome, how far back is a decision that predicts it but is in no model, or 0."""
    design = solutions[0].design
    if (found := next_earlier_decision(design, solutions[0].pairs)) is None:
        return [0] * len(solutions)
    keys, instrument = (
        [key for key in "gf" if key in design.bases],
        neighbours.deviations(found[1])[0],
    )
    x, z = (np.hstack([design.real(prefix + key) for key in keys]) for prefix in ("", "z_"))
    # Less this part, the score does not depend on θ, and so not on its error.
    instrument = instrument - z @ np.linalg.solve(total(x.T @ z), total(instrument @ x))
    panel = design.pairs.jobs.panel[design.pairs.first]
    residuals = (
        design.real("y").T - np.array([np.concatenate(s.root.theta) for s in solutions]) @ x.T
    )
    return [found[0] * (abs(association(instrument, own, panel)) > HINT) for own in residuals]


def _terms(columns: Sequence[Any], chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column.term for column in compress(columns, chosen)))
