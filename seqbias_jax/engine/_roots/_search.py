"""The host's search for a root, stage by stage: Newton, its rescues, and the check of each root."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._sample import Sample, driven, for_each, running, sum_rows
from seqbias_jax.engine._passes._stage_passes import Passes
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._fallback import restarts
from seqbias_jax.engine._roots._false_roots import Finding, Flaw, false_root
from seqbias_jax.engine._roots._newton import (
    Guess,
    Search,
    Solved,
    Status,
    solve_affine,
    solve_stage,
)
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem, with_given
from seqbias_jax.engine._roots._wide import Widening

_AFTER_RESTART = 40  # steps
_VANISHED = 1e-8


@dataclass(eq=False)
class Unsolved(Exception):
    """A stage has no confirmed root. Callers turn this into words."""

    problem: Problem
    passes: Passes  # from the stage's start
    theta: Theta  # where Newton ended
    status: Status
    search: Search
    careful: bool = False
    finding: Finding | None = None  # if it ended at a false root, which counts as singular

    @property
    def stage(self) -> Stage:
        return self.passes.stage

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask pickles an error with the one that led to it, and traced equations cannot be.
        return Exception, ("No root was found.",)


_solve_stage = driven(static=3)(solve_stage)


@driven(static=1)
def _rebase(rebase: Callable[[Theta, Sample], Any], theta: Theta, sample: Sample) -> Any:
    return sample.constants.given | rebase(theta, sample)


@driven(static=2)
def _solve_together(traced: Traced, stage: Stage, theta: Theta, sample: Sample, cases: Any) -> Any:
    """Solve a linear stage for all cases in one pass."""
    givens = [sample.constants.given | case for case in cases]
    sums = for_each(sum_rows, sample, (kernels.affine, traced, stage), [(x, theta) for x in givens])
    return [
        solve_affine(traced, stage, theta, with_given(sample, given), None, own)
        for given, own in zip(givens, sums, strict=True)
    ]


def find_roots(
    problem: Problem,
    start: Theta,
    known: Mapping[Stage, Any] | None = None,
    cases: Sequence[dict[str, Any]] = ({},),
    guesses: Mapping[Stage, Guess] | None = None,
    *,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
    most_steps: int | None = None,
) -> list[Root]:
    """Solve the stages in turn, or raise `Unsolved`.

    `known` gives the inverses of stages that `start` already solves. Each of `cases` updates the
    given constants. They share all but the last stage, so only that may read how they differ.
    `bounds` are for the flat θ. A stage that uses up `most_steps` is not rescued.
    """
    known, guesses = known or {}, guesses or {}
    widening = Widening.of(problem) if bounds is None and most_steps is None else None
    if widening is not None:
        with contextlib.suppress(_NotPlain):
            return _plain_roots(widening, start, known, cases, guesses)

    def confirmed(passes: Passes) -> Solved:
        index = passes.traced.index(passes.stage)
        own = None if bounds is None else (bounds[0][index], bounds[1][index])
        search = Search(guess=guesses.get(passes.stage), bounds=own)
        return _confirmed(problem, passes, search, most_steps)

    return _in_stages(problem.system, problem.sample(), start, known, cases, confirmed)


class _NotPlain(Exception):
    """A stage of a wide twin failed or is in doubt, so the problem itself must be solved."""


def _plain_roots(
    widening: Widening,
    start: Theta,
    known: Mapping[Stage, np.ndarray],
    cases: Sequence[dict[str, Any]],
    guesses: Mapping[Stage, Guess],
) -> list[Root]:
    def plain(passes: Passes) -> Solved:
        guess = guesses.get(passes.stage)
        search = Search(guess=None if guess is None else widening.guess(passes.stage, guess))
        end = _newton(passes, passes.theta, search, careful=False)
        if end.status != Status.CONVERGED or end.doubtful:
            raise _NotPlain
        return end

    known = {stage: widening.matrix(stage, inverse) for stage, inverse in known.items()}
    system, start = widening.wide.system, widening.theta(start)
    return widening.narrow_roots(_in_stages(system, widening.sample, start, known, cases, plain))


def _in_stages(
    system: TracedSystem,
    sample: Sample,
    start: Theta,
    known: Mapping[Stage, np.ndarray],
    cases: Sequence[dict[str, Any]],
    solve: Callable[[Passes], Solved],
) -> list[Root]:
    """A root for each case, where `solve` gives one stage's."""
    theta, inverses = start, []
    if cases[0]:  # the earlier stages are solved for the first case, and serve the others
        sample = with_given(sample, sample.constants.given | cases[0])
    with running():
        for i, stage in enumerate(system.stages):
            if system.rebase is not None and i == system.rebased:
                sample = with_given(sample, _rebase(system.rebase, theta, sample))
            if stage in known:
                inverses.append(known[stage])
            elif i < len(system.stages) - 1:
                theta, inverse, *_ = solve(Passes(system.traced, stage, theta, sample))
                inverses.append(inverse)
        given = sample.constants.given
        if stage in known:
            return [Root(theta, given, tuple(inverses))]
        givens = [given | case if case else given for case in cases]
        ends: list[Any] = [None] * len(cases)
        if len(cases) > 1 and system.traced.is_affine(stage):
            ends = _solve_together(system.traced, stage, theta, sample, cases)
        for i, own in enumerate(givens):
            if ends[i] is None or ends[i].status != Status.CONVERGED or ends[i].doubtful:
                ends[i] = solve(Passes(system.traced, stage, theta, with_given(sample, own)))
    return [Root(e.theta, own, (*inverses, e.inverse)) for e, own in zip(ends, givens, strict=True)]


def _confirmed(problem: Problem, passes: Passes, search: Search, most_steps: int | None) -> Solved:
    # No rescue follows the user's limit, so that search is careful from its start.
    careful = most_steps is not None
    search = search._replace(most_steps=most_steps or search.most_steps)
    end = _newton(passes, passes.theta, search, careful)
    status = Status(int(end.status))
    finding = _fault(passes, end, search) if status == Status.CONVERGED else None
    if status == Status.CONVERGED and finding is None:
        return end
    hopeless = finding is not None and finding[0] != Flaw.FLAT
    limited = careful and status == Status.TOO_MANY_STEPS
    if not (hopeless or limited or passes.traced.is_affine(passes.stage)):
        short = Search(bounds=search.bounds, most_steps=min(search.most_steps, _AFTER_RESTART))
        for x in _second_starts(passes, end, search):
            # Newton cannot see how much slope was lost on the way to its new start.
            again = _newton(passes, passes.whole(x), short, careful=True)._replace(doubtful=True)
            if again.status == Status.CONVERGED and _fault(passes, again, search) is None:
                return again
    status = status if finding is None else Status.SINGULAR
    raise Unsolved(problem, passes, end.theta, status, search, careful, finding)


def _newton(passes: Passes, theta: Theta, search: Search, careful: bool) -> Solved:
    return _solve_stage(passes.traced, passes.stage, careful, theta, passes.sample, search)


def _second_starts(passes: Passes, end: Solved, search: Search) -> Iterator[np.ndarray]:
    if end.status in (Status.STALLED, Status.TOO_MANY_STEPS):
        yield passes.flat(end.theta)  # it may be a root already, to within rounding
    # Equations that vanish as θ runs off most likely have no root, so one search will do.
    last, first = (np.abs(passes.residual(passes.flat(x))) for x in (end.theta, passes.theta))
    vanishing = last.max() <= _VANISHED * first.max()
    yield from islice(restarts(passes, search.bounds), 1 if vanishing else None)


def _fault(passes: Passes, end: Solved, search: Search) -> Finding | None:
    x = passes.flat(end.theta)
    if end.doubtful and (finding := false_root(passes, x, end.inverse)):
        return finding
    # Only a linear stage can end outside, since it is solved with no search.
    if search.bounds and (outside := (x <= search.bounds[0]) | (x >= search.bounds[1])).any():
        return Flaw.OUTSIDE, outside
    return None
