"""The README's picture: `python bench/picture.py` writes docs/shared-cause.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import seqbias_jax as sb

judge = sb.simulation.judge(effect=0.0, leniency=1.0)
cases = sb.simulation.simulate(judge, panels=500, seed=0)
rows = [
    ("Pooled", "weighted", "#D55E00", "finds an effect that is not there"),
    ("Within-panel", "within-panel", "#0072B2", "finds none"),
    ("Drift", "drift", "#009E73", "finds none"),
]
figure, ax = plt.subplots(figsize=(7.5, 2.6), layout="constrained")
for height, (_, estimator, colour, verdict) in zip((2, 1, 0), rows, strict=True):
    fit = sb.lag_effect(cases, **judge.analysis, estimator=estimator)
    estimate, (low, high) = 100 * fit.params.iloc[0], 100 * fit.conf_int().iloc[0]
    ax.plot([low, high], [height, height], color=colour, linewidth=2.5)
    ax.plot(estimate, height, "o", color=colour, markersize=8)
    end, side, gap = (low, "right", -0.2) if estimator == "weighted" else (high, "left", 0.2)
    ax.text(end + gap, height, verdict, color=colour, ha=side, va="center", fontsize=11)
ax.axvline(0, color="0.3", linestyle="--", linewidth=1)
ax.text(0.1, 2.5, "The truth: no effect", color="0.3", va="center")
ax.set_yticks([2, 1, 0], [row[0] for row in rows], fontsize=11)
ax.set(ylim=(-0.5, 2.7), xlabel="Effect of a grant on the next ruling (percentage points, 95% CI)")
ax.set_title("A simulated judge, more lenient on some days than on others", loc="left")
ax.spines[["top", "right", "left"]].set_visible(False)
ax.tick_params(left=False)
figure.savefig(Path(__file__).parents[1] / "docs" / "shared-cause.png", dpi=130)
