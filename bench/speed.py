"""seqbias_jax beside its peers, on the same simulated data: `python bench/speed.py [PART ...]`.

With `--against COMMIT`, it is beside that commit instead.
Run it on an idle machine. It stops if the answers disagree.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import against
import jax
import numpy as np
import pandas as pd
import peers
from fresh import grid
from work import SHARED, ours, show, timed, visits

import seqbias_jax as sb

HERE = Path(__file__).parent
Row = tuple[str, ...]


def faster(work: str, own: float, *others: float) -> Row:
    return work, show(own), *(f"{show(other)}: {other / own:.3g}× faster" for other in others)


def times(work: str, own: float, *others: float) -> Row:
    return work, show(own), *(f"{show(other)}: {own / other:.3g}× its time" for other in others)


def both(peer: Callable[[Any, bool], Any]) -> list[Callable[[Any], Any]]:
    """A peer with statsmodels' defaults, and with its checks off."""
    return [lambda item: peer(item, False), lambda item: peer(item, True)]


def race(functions: list[Callable[[Any], Any]], inputs: Iterable[Any]) -> tuple[Any, list[Any]]:
    """Each function's median time, and its results. They take turns, to share any noise."""

    def settled(function: Callable[[Any], Any], item: Any) -> tuple[float, Any]:
        time.sleep(0.2)  # the last function's threads may still be spinning
        return timed(function, item)

    rounds = [[settled(function, item) for function in functions] for item in inputs]
    each = [list(zip(*own, strict=True)) for own in zip(*rounds, strict=True)]
    return [median(seconds) for seconds, _ in each], [np.array(found) for _, found in each]


def agree(found: list[Any], rtol: float) -> None:
    for other in found[1:]:
        np.testing.assert_allclose(found[0], other, rtol=rtol)


def first_answers() -> Iterator[Row]:
    def fresh(work: str, who: str, cache: Path, table: str = "visits") -> tuple[float, Any]:
        command = [sys.executable, HERE / "fresh.py", work, who, folder / table]
        environment = os.environ | {"SEQBIAS_CACHE_DIR": str(cache)}
        for name in ("JAX_COMPILATION_CACHE_DIR", "SEQBIAS_NO_CACHE"):
            environment.pop(name, None)
        seconds, printed = timed(lambda: subprocess.check_output(command, env=environment))
        return seconds, json.loads(printed)

    def in_turns(work: str, caches: list[Path], table: str = "visits") -> Any:
        """Our first run with each cache, our second, and the peers'."""
        everyone = "ours", "ours", "peer", "unchecked"
        rounds = [[fresh(work, who, cache, table) for who in everyone] for cache in caches]
        # The method may drop a column of q·f that the peer keeps, which moves β a little.
        agree([answers[:5] for _, answers in rounds[0]], 1e-6)
        return np.median([[seconds for seconds, _ in each] for each in rounds], axis=0)

    def empty_caches(count: int = 5) -> list[Path]:
        return [Path(tempfile.mkdtemp(dir=folder)) for _ in range(count)]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        visits().to_pickle(folder / "visits")
        visits(650, seed=1).to_pickle(folder / "others")
        caches = empty_caches(7)
        first, later, *others = in_turns("eight_models", caches)
        yield times("A fresh process, eight models, an empty cache; statsmodels", first, *others)
        yield times("The same, with the cache filled", later, *others)
        first, _, *others = in_turns("eight_others", caches, "others")
        yield times("Eight other formulas on other data, with that cache", first, *others)
        first, later, *others = in_turns("case_study", empty_caches())
        yield times("A fresh process, the 28-fit case study, an empty cache", first, *others)
        yield times("The same, with the cache filled", later, *others)
        solves = [[fresh("first_solve", "ours", x)[1][0] for _ in range(2)] for x in empty_caches()]
        yield times("A first `solve`, an empty cache; a filled one", *np.median(solves, axis=0))
        seconds = [fresh("two_bootstraps", "ours", cache)[1] for cache in empty_caches(3)]
        yield times("A first bootstrap, an empty cache; a second", *np.median(seconds, axis=0))


def one_fit() -> Iterator[Row]:
    def table(frame: pd.DataFrame) -> Any:
        return ours(frame).tidy().iloc[0, 1:3].to_numpy(float)

    frames = [visits(seed=seed) for seed in range(22)]
    ours(frames.pop())
    seconds, found = race([table, *both(lambda *x: peers.fastest(peers.prepare(*x)))], frames)
    agree([own[:, 0] for own in found], 1e-6)
    yield faster("One fit, frame to table; the fastest peer", *seconds)
    again, found = race([table, *both(lambda *x: peers.same_answer(peers.prepare(*x)))], frames[:5])
    agree(found, 1e-4)
    yield faster("The same; the same answer", *again)
    d = peers.prepare(frames[0])
    floor = median(timed(lambda: d.r.T @ (d.a[:, None] * d.r))[0] for _ in range(31))
    yield times("The same; one X′WX", seconds[0], floor)
    within = {key: value for key, value in SHARED.items() if key != "propensity"}
    within |= {"outcome": "minutes", "estimator": "within-panel"}
    seconds, _ = race([lambda x: sb.lag_effect(x, **within).nobs, lambda x: ours(x).nobs], frames)
    yield times("One within-panel fit; a pooled one", *seconds)


def case_study() -> Iterator[Row]:
    def last_terms(frame: pd.DataFrame) -> Any:
        table = grid(frame).tidy()
        return table.groupby(["outcome", "effect"], sort=False)[["estimate", "std_error"]].last()

    frames = [visits(seed=seed) for seed in range(12)]
    grid(frames.pop())
    seconds, found = race(
        [last_terms, *both(lambda *x: peers.case_study(peers.prepare(*x)))], frames
    )
    estimates, errors = np.moveaxis(found[0], -1, 0)
    continuous = np.tile([name == "hcc" for name in peers.MODERATORS], len(peers.OUTCOMES))
    agree([own[:, ~continuous] for own in (estimates, *found[1:])], 1e-6)
    # Where hcc barely predicts the decision, the method drops a column of q·f that WLS keeps.
    fewer = np.array([peers.with_one_qf(peers.prepare(frame)) for frame in frames])
    for other in found[1:]:
        gaps = np.abs([other[:, continuous], fewer] - estimates[:, continuous])
        np.testing.assert_array_less((gaps / errors[:, continuous]).max(axis=2).min(axis=0), 1e-5)
    yield faster("The 28-fit case study", *seconds)


def resampling() -> Iterator[Row]:
    frame = visits()
    ready = {unchecked: peers.prepare(frame, unchecked) for unchecked in (False, True)}
    plain, moderated = ours(frame), ours(frame, "1 + future(hcc)")

    def beside_refits(work: Callable[..., Any], moderator: str | None, rounds: int) -> Any:
        work(64, seed=0, progress=False)
        refits = both(lambda _, how: [peers.fastest(ready[how], moderator) for _ in range(8)])
        seconds, found = race(
            [lambda s: work(seed=s, progress=False).failed, *refits], range(rounds)
        )
        assert not found[0].any()
        return np.array(seconds) / [1, 8, 8]

    each = [1000, 1, 1]
    yield faster(
        "One bootstrap replicate; a refit", *beside_refits(plain.bootstrap, None, 3) / each
    )
    yield faster(
        "With a continuous moderator", *beside_refits(moderated.bootstrap, "hcc", 3) / each
    )
    cells = grid(frame)
    cells.bootstrap(64, seed=0, progress=False)
    works = [lambda s, x=x: x.bootstrap(seed=s, progress=False).failed for x in (cells, plain)]
    yield times("A bootstrap of all 28 cells; of one", *race(works, range(2))[0])
    yield times("999 shuffles; a refit", *beside_refits(plain.shuffle_test, None, 1))


def simulation() -> Iterator[Row]:
    def study(seed: int) -> Any:
        return sb.simulation.study("early-closing", panels=100, seed=seed, progress=False).spread[0]

    first, _ = timed(study, 0)
    loops = both(lambda _, how: peers.early_closing_study(1000, 100, how)[:, 0].std())
    seconds, spreads = race([study, *loops], [1, 2])
    agree(spreads, 0.15)
    yield faster("1,000 runs of 100 panels; NumPy and statsmodels", *seconds)
    yield "Compiling it, once", show(first - seconds[0])


def large() -> Iterator[Row]:
    def apart(who: str) -> dict[str, float]:
        return json.loads(subprocess.check_output([sys.executable, HERE / "work.py", path, who]))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.pickle"
        frame = visits(26_000)[:1_000_000]
        frame.to_pickle(path)
        one = pd.DataFrame([apart(who) for who in ("ours", "peer", "unchecked")])
        yield faster("One million jobs", *one.seconds)
        yield "Its process", *(f"{gib:.2f} GiB" for gib in one.gib)
        # Ten copies, as ten times as many days, have the same estimate.
        copies = [frame.assign(day=frame.day + 26_000 * i) for i in range(10)]
        pd.concat(copies, ignore_index=True).to_pickle(path)
        ten = apart("ours")
        agree([ten["estimate"], *one.estimate], 1e-6)
        yield times("Ten million jobs; our one million", ten["seconds"], one.seconds[0])
        yield "Its process", f"{ten['gib']:.2f} GiB"


def skewed() -> Iterator[Row]:
    frame = visits(3000)[:110_000]

    def with_sizes(sizes: list[int]) -> pd.DataFrame:
        k = np.concatenate([np.arange(size) for size in sizes])
        return frame.assign(day=np.repeat(np.arange(len(sizes)), sizes), k=k)

    even, uneven = (
        with_sizes([22] * 5000),
        with_sizes([10_000] * 6 + [10] * 4940 + [11] * 50 + [12, 12, 13, 13]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SeqbiasWarning)  # of the few panels that dominate
        assert ours(even).nobs == ours(uneven).nobs
        seconds = np.median([[timed(ours, f)[0] for f in (uneven, even)] for _ in range(9)], axis=0)
    yield times("Longest panel 1,000× the median; even panels", *seconds)


def command() -> Iterator[Row]:
    def process(arguments: list[Any], cache: str = "") -> float:
        environment = os.environ | {"SEQBIAS_CACHE_DIR": f"{folder}/cache{cache}"}
        return timed(
            lambda: subprocess.check_output([sys.executable, *arguments], env=environment)
        )[0]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        visits().to_csv(path, index=False)
        flags = [item for key, value in SHARED.items() for item in (f"--{key}", value)]
        fit = ["-m", "seqbias_jax", "fit", path, *flags, "--outcome", "minutes"]
        scripts = [[HERE / "peers.py", path, kind] for kind in ("same", "fastest")]
        rounds = [[process(line, str(i)) for line in (fit, fit, *scripts)] for i in range(5)]
        first, later, same, fastest = np.median(rounds, axis=0)
        yield times("`seqbias fit`, first run; the same-answer script", first, same)
        yield times("`seqbias fit`, later runs; the fastest peer's script", later, fastest)
        yield "`seqbias --help`", show(process(["-m", "seqbias_jax", "--help"]))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    libraries = ("jax", "numpy", "pandas", "statsmodels", "delicatessen")
    return (
        f"{os.cpu_count()} cores of {(names or [platform.processor()])[0]}; JAX on "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in libraries)
    )


def main() -> None:
    parts = first_answers, one_fit, case_study, resampling, simulation, skewed, large, command
    beside_peers = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--against", metavar="COMMIT", help="time it and this tree in turns")
    arguments = parser.parse_args()
    known = list(against.WORK if arguments.against else beside_peers)
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"There is no part {unknown.pop()}. Choose from {', '.join(known)}.")
    names = arguments.parts or known
    if arguments.against:
        heading = "Work", "This tree", arguments.against, "Ratio (least to most)"
        rows = against.compare(arguments.against, names)
    else:
        heading = "Work; beside", "seqbias_jax", "Beside", "With rank checks off"
        rows = (row for name in names for row in beside_peers[name]())
    print(f"{hardware()}\n\n| {' | '.join(heading)} |\n|---|--:|---|---|")
    for row in rows:
        print(f"| {' | '.join((*row, '', '')[:4])} |", flush=True)


if __name__ == "__main__":
    main()
