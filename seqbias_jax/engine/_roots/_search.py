"""The host's search for a root, stage by stage: Newton, its restarts, and checks of each root."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._sample import (
    Sample,
    StageEquations,
    for_each,
    on_host_or_compiled,
    running,
    sum_rows,
    with_runtime_constants,
)
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import RuntimeConstants, Theta, Traced
from seqbias_jax.engine._roots._false_roots import Finding, Flaw, false_root
from seqbias_jax.engine._roots._newton import (
    Bounds,
    InitialJacobian,
    Search,
    Solved,
    Status,
    solve_affine,
    solve_stage,
)
from seqbias_jax.engine._roots._padded_problem import Padding
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem
from seqbias_jax.engine._roots._starts import maximise, restarts

_AFTER_RESTART = 40  # steps; a second start is near a root, or else of no use
_VANISHED = 1e-8  # a residual has vanished at this share of the largest one at the start

Case = Mapping[str, Array]  # new values for some of the runtime constants


@dataclass(eq=False)
class Unsolved(Exception):
    """A stage has no confirmed root. Callers turn this into words."""

    problem: Problem
    equations: StageEquations  # from the stage's start
    theta: Theta  # where Newton ended
    status: Status
    search: Search
    limited: bool = False  # whether the user set the most steps; that search is `careful`
    finding: Finding | None = None  # if it ended at a false root, which counts as singular

    @property
    def stage(self) -> Stage:
        return self.equations.stage

    def __reduce__(self) -> tuple[type[Exception], tuple[str]]:
        # Dask pickles an error with the one that led to it, and traced equations cannot be.
        return Exception, ("No root was found.",)


_solve_stage = on_host_or_compiled(static=3)(solve_stage)


@on_host_or_compiled(static=1)
def _orthonormalise(
    orthonormalise: Callable[[Theta, Sample], RuntimeConstants], theta: Theta, sample: Sample
) -> RuntimeConstants:
    return sample.constants.runtime | orthonormalise(theta, sample)


@on_host_or_compiled(static=2)
def _solve_together(
    traced: Traced, stage: Stage, theta: Theta, sample: Sample, cases: Sequence[Case]
) -> list[Solved]:
    """Solve a linear stage for all cases in one pass."""
    runtimes = [{**sample.constants.runtime, **case} for case in cases]
    kernel = kernels.affine, traced, stage
    by_case = for_each(sum_rows, sample, kernel, [(runtime, theta) for runtime in runtimes])
    return [
        solve_affine(traced, stage, theta, with_runtime_constants(sample, runtime), None, sums)
        for runtime, sums in zip(runtimes, by_case, strict=True)
    ]


def find_roots(
    problem: Problem,
    start: Theta,
    known: Mapping[Stage, Array] | None = None,
    cases: Sequence[Case] = ({},),
    initial_jacobians: Mapping[Stage, InitialJacobian] | None = None,
    *,
    bounds: Bounds | None = None,
    most_steps: int | None = None,
) -> list[Root]:
    """Solve the stages in turn, or raise `Unsolved`.

    `known` gives the inverses of stages that `start` already solves. Each of `cases` updates the
    runtime constants, and gets a root. The cases share the earlier stages' solution, so only the
    last stage may read a constant in which they differ. `bounds` are for the flat θ. A stage that
    uses up `most_steps` is not restarted.
    """
    known = known or {}
    initial_jacobians = initial_jacobians or {}
    padding = Padding.of(problem) if bounds is None and most_steps is None else None
    if padding is not None:
        with contextlib.suppress(_PaddedSolveFailed):
            return _padded_roots(padding, start, known, cases, initial_jacobians)

    def confirmed(equations: StageEquations) -> Solved:
        index = equations.traced.index(equations.stage)
        box = None if bounds is None else (bounds[0][index], bounds[1][index])
        search = Search(initial_jacobian=initial_jacobians.get(equations.stage), bounds=box)
        return _confirmed(problem, *_maximised(problem.system, equations, search), most_steps)

    return _in_stages(problem.system, problem.sample(), start, known, cases, confirmed)


class _PaddedSolveFailed(Exception):
    """A stage of a padded problem failed or is in doubt, so the problem itself must be solved."""


def _padded_roots(
    padding: Padding,
    start: Theta,
    known: Mapping[Stage, Array],
    cases: Sequence[Case],
    initial_jacobians: Mapping[Stage, InitialJacobian],
) -> list[Root]:
    """The roots by way of the padded problem, with no restart and no test of a doubtful one."""

    def newton_only(equations: StageEquations) -> Solved:
        if (initial := initial_jacobians.get(equations.stage)) is not None:
            initial = padding.initial_jacobian(equations.stage, initial)
        search = Search(initial_jacobian=initial)
        equations, search = _maximised(padding.padded.system, equations, search)
        end = _newton(equations, equations.theta, search, careful=False)
        if not _is_sound(end):
            raise _PaddedSolveFailed
        return end

    known = {stage: padding.matrix(stage, inverse) for stage, inverse in known.items()}
    start = padding.theta(start)
    roots = _in_stages(padding.padded.system, padding.sample, start, known, cases, newton_only)
    return padding.unpadded_roots(roots)


def _maximised(
    system: TracedSystem, equations: StageEquations, search: Search
) -> tuple[StageEquations, Search]:
    """A stage that is maximised, started from near its maximum. Any other, as it is."""
    if equations.stage not in system.maximised:
        return equations, search
    assert search.initial_jacobian is not None, "A maximised stage needs an initial Jacobian."
    top = equations.whole(maximise(equations, search.initial_jacobian.inverse))
    return replace(equations, theta=top), search._replace(initial_jacobian=None, penalised=True)


def _is_sound(end: Solved) -> bool:
    return int(end.status) == Status.CONVERGED and not end.doubtful


def _in_stages(
    system: TracedSystem,
    sample: Sample,
    start: Theta,
    known: Mapping[Stage, Array],
    cases: Sequence[Case],
    solve: Callable[[StageEquations], Solved],
) -> list[Root]:
    """A root for each case, where `solve` gives one stage's."""
    theta = start
    inverses = []
    *_, last = system.stages
    if cases[0]:  # the earlier stages are solved for the first case, and serve the others
        sample = with_runtime_constants(sample, sample.constants.runtime | cases[0])
    with running():
        for i, stage in enumerate(system.stages):
            if system.orthonormalise is not None and i == system.orthonormalised_stage:
                runtime = _orthonormalise(system.orthonormalise, theta, sample)
                sample = with_runtime_constants(sample, runtime)
            if stage in known:
                inverses.append(known[stage])
            elif stage != last:
                end = solve(StageEquations(system.traced, stage, theta, sample))
                theta = end.theta
                inverses.append(end.inverse)
        shared = sample.constants.runtime
        if last in known:
            return [Root(theta, shared, tuple(inverses))]
        together = None
        if len(cases) > 1 and system.traced.is_affine(last):
            together = _solve_together(system.traced, last, theta, sample, cases)
        roots = []
        for i, case in enumerate(cases):
            runtime = {**shared, **case} if case else shared
            if together is not None and _is_sound(together[i]):
                end = together[i]
            else:
                case_sample = with_runtime_constants(sample, runtime)
                end = solve(StageEquations(system.traced, last, theta, case_sample))
            roots.append(Root(end.theta, runtime, (*inverses, end.inverse)))
    return roots


def _confirmed(
    problem: Problem, equations: StageEquations, search: Search, most_steps: int | None
) -> Solved:
    """One stage's root, which has passed every check, or else raise `Unsolved`."""
    limited = most_steps is not None
    search = search._replace(most_steps=most_steps or search.most_steps)
    # No careful restart follows a search that the user limited, so it is careful from its start.
    end = _newton(equations, equations.theta, search, careful=limited)
    status = Status(int(end.status))
    finding = _flaw_in(equations, end, search) if status == Status.CONVERGED else None
    if status == Status.CONVERGED and finding is None:
        return end
    # Of the false roots, only a flat one may be the search's fault and not the equations'.
    hopeless = equations.is_affine or (finding is not None and finding.flaw != Flaw.FLAT)
    used_up = limited and status == Status.TOO_MANY_STEPS
    if not (hopeless or used_up) and (again := _restarted(equations, end, search)) is not None:
        return again
    if finding is not None:
        status = Status.SINGULAR
    raise Unsolved(problem, equations, end.theta, status, search, limited, finding)


def _restarted(equations: StageEquations, failed: Solved, search: Search) -> Solved | None:
    """The first sound root that Newton reaches from a second start."""
    short = Search(bounds=search.bounds, most_steps=min(search.most_steps, _AFTER_RESTART))
    for x in _second_starts(equations, failed, search):
        end = _newton(equations, equations.whole(x), short, careful=True)
        # Always test it, since Newton did not see how much slope was lost before its new start.
        end = end._replace(doubtful=np.asarray(True))
        if end.status == Status.CONVERGED and _flaw_in(equations, end, search) is None:
            return end
    return None


def _newton(equations: StageEquations, theta: Theta, search: Search, careful: bool) -> Solved:
    return _solve_stage(equations.traced, equations.stage, careful, theta, equations.sample, search)


def _second_starts(
    equations: StageEquations, failed: Solved, search: Search
) -> Iterator[np.ndarray]:
    if failed.status in (Status.STALLED, Status.TOO_MANY_STEPS):
        yield equations.flat(failed.theta)  # it may be a root already, to within rounding
    # Equations that vanish as θ goes to infinity most likely have no root, so one search will do.
    at_end = np.abs(equations.residual(equations.flat(failed.theta))).max()
    at_start = np.abs(equations.residual(equations.start)).max()
    vanishing = at_end <= _VANISHED * at_start
    yield from islice(restarts(equations, search.bounds), 1 if vanishing else None)


def _flaw_in(equations: StageEquations, end: Solved, search: Search) -> Finding | None:
    """What is wrong with the point at which Newton converged, if anything."""
    x = equations.flat(end.theta)
    if end.doubtful and (finding := false_root(equations, x, np.asarray(end.inverse))):
        return finding
    if search.bounds is None:
        return None
    # Only a linear stage can end outside, since it is solved with no search.
    lower, upper = search.bounds
    outside = (x <= lower) | (x >= upper)
    return Finding(Flaw.OUTSIDE, outside) if outside.any() else None
