"""seqbias_jax beside its peers, on the same simulated data: `python bench/speed.py [PART ...]`.

Run it on an idle machine. It stops if the answers disagree.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np
import pandas as pd
import peers
from work import SHARED, ours, timed, visits

import seqbias_jax as sb

HERE = Path(__file__).parent
Row = tuple[str, str, str, str]  # the work, our figure, the other figure, and their ratio


def show(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def faster(work: str, own: float, other: float, name: str) -> Row:
    return work, show(own), f"{show(other)}, {name}", f"{other / own:.3g}× faster"


def times(work: str, own: float, other: float, name: str) -> Row:
    return work, show(own), f"{show(other)}, {name}", f"{own / other:.3g}× the time"


def race(function: Callable[[Any], Any], inputs: Iterable[Any]) -> tuple[float, np.ndarray]:
    seconds, results = zip(*(timed(function, item) for item in inputs), strict=True)
    return median(seconds), np.array(results)


def one_fit() -> Iterator[Row]:
    frames = [visits(seed=seed) for seed in range(16)]
    first, _ = timed(ours, frames.pop())
    own, found = race(lambda frame: ours(frame).tidy().iloc[0, 1:3].to_numpy(float), frames)
    peer, expected = race(lambda frame: peers.fastest(peers.prepare(frame)), frames)
    np.testing.assert_allclose(found[:, 0], expected[:, 0], rtol=1e-6)
    yield faster("One fit, frame to table", own, peer, "fastest peer")
    same, expected = race(lambda frame: peers.same_answer(peers.prepare(frame)), frames[:3])
    np.testing.assert_allclose(found[:3], expected, rtol=1e-4)
    yield faster("The same", own, same, "same answer")
    d = peers.prepare(frames[0])
    floor, _ = race(lambda w: (d.r.T @ (w[:, None] * d.r))[0, 0], [d.a + 1] * 31)
    yield times("The same", own, floor, "one X′WX")
    yield "Compiling it, once", show(first - own), "", ""


def case_study() -> Iterator[Row]:
    effects = ["1" if name is None else f"1 + future({name})" for name in peers.MODERATORS]

    def grid(frame: pd.DataFrame) -> Any:
        table = sb.lag_effects(frame, **SHARED, outcomes=peers.OUTCOMES, effects=effects).tidy()
        return table.groupby(["outcome", "effect"], sort=False).estimate.last()

    frames = [visits(seed=seed) for seed in range(8)]
    first, _ = timed(grid, frames.pop())
    own, found = race(grid, frames)
    peer, expected = race(lambda frame: peers.case_study(peers.prepare(frame)), frames[:3])
    np.testing.assert_allclose(found[:3], expected, rtol=1e-4)
    yield faster("The 28-fit case study", own, peer, "fastest peer")
    yield "Compiling it, once", show(first - own), "", ""


def resampling() -> Iterator[Row]:
    frame = visits()
    d = peers.prepare(frame)
    for moderator, work in (
        (None, "One bootstrap replicate"),
        ("hcc", "With a continuous moderator"),
    ):
        fit = ours(frame, "1" if moderator is None else f"1 + future({moderator})")
        fit.bootstrap(2, seed=0, progress=False)
        own, failed = race(
            lambda s, fit=fit: fit.bootstrap(seed=s, progress=False).failed, range(3)
        )
        refit, _ = race(lambda d, moderator=moderator: peers.fastest(d, moderator), [d] * 9)
        assert not failed.any()
        yield faster(work, own / 1000, refit, "a refit on ready arrays")
        if moderator is None:
            own, _ = timed(lambda fit=fit: fit.shuffle_test(seed=0, progress=False))
            yield times("999 shuffles", own, refit, "a refit on ready arrays")


def simulation() -> Iterator[Row]:
    def study(seed: int) -> Any:
        table = sb.simulation.study("early-closing", panels=100, seed=seed, progress=False)
        return table.spread[0]

    first, _ = timed(study, 0)
    own, spread = race(study, [1, 2, 3])
    peer, found = timed(peers.early_closing_study, 1000, 100)
    np.testing.assert_allclose(spread, found[:, 0].std(), rtol=0.15)
    yield faster("1,000 runs of 100 panels", own, peer, "NumPy and statsmodels")
    yield "Compiling it, once", show(first - own), "", ""


def large() -> Iterator[Row]:
    def apart(who: str) -> dict[str, float]:
        return json.loads(subprocess.check_output([sys.executable, HERE / "work.py", path, who]))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.pickle"
        frame = visits(26_000)[:1_000_000]
        frame.to_pickle(path)
        one, peer = apart("ours"), apart("peer")
        np.testing.assert_allclose(one["estimate"], peer["estimate"], rtol=1e-6)
        yield faster("One million jobs", one["seconds"], peer["seconds"], "fastest peer")
        yield "Its process", f"{one['gib']:.2f} GiB", f"{peer['gib']:.2f} GiB, fastest peer", ""
        # Ten copies, as ten times as many days, have the same estimate.
        pd.concat(
            [frame.assign(day=frame.day + 26_000 * i) for i in range(10)], ignore_index=True
        ).to_pickle(path)
        ten = apart("ours")
        np.testing.assert_allclose(ten["estimate"], one["estimate"], rtol=1e-6)
        yield times("Ten million jobs", ten["seconds"], one["seconds"], "one million")
        yield "Its process", f"{ten['gib']:.2f} GiB", "", ""


def skewed() -> Iterator[Row]:
    frame = visits(3000)[:110_000]

    def with_sizes(sizes: list[int]) -> pd.DataFrame:
        k = np.concatenate([np.arange(size) for size in sizes])
        return frame.assign(day=np.repeat(np.arange(len(sizes)), sizes), k=k)

    even, uneven = (
        with_sizes([22] * 5000),
        with_sizes([10_000] * 6 + [10] * 4940 + [11] * 50 + [12, 12, 13, 13]),
    )
    assert ours(even).nobs == ours(uneven).nobs
    seconds = np.median([[timed(ours, f)[0] for f in (uneven, even)] for _ in range(9)], axis=0)
    yield times("Longest panel 1,000× the median", *seconds, "even panels")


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
        yield times("`seqbias fit`, first run", first, same, "same-answer script")
        yield times("`seqbias fit`, later runs", later, fastest, "fastest peer's script")
        yield "`seqbias --help`", show(process(["-m", "seqbias_jax", "--help"])), "", ""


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


if __name__ == "__main__":
    parts = one_fit, case_study, resampling, simulation, skewed, large, command
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no part {unknown.pop()}. Choose from {', '.join(known)}.")
    print(f"{hardware()}\n\n| Work | seqbias_jax | Beside | Ratio |\n|---|--:|---|---|")
    for name in sys.argv[1:] or known:
        for row in known[name]():
            print(f"| {' | '.join(row)} |", flush=True)
