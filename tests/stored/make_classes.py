"""Run in a checkout of a release, this stores one object of every class that can be pickled.

    python tests/stored/make_classes.py OUT.pickle

The tables are simulated. Beside each object go its text and its numbers, as that release gave them.
"""

import pickle
import sys
import warnings

import numpy as np

import seqbias_jax as sb

warnings.simplefilter("ignore", sb.SeqbiasWarning)
judge = sb.simulation.judge(jobs=14.0)
cases = sb.simulation.simulate(judge, panels=30, seed=0)
cases["score"] = cases["merit"].shift(1, fill_value=0) + np.sin(np.arange(len(cases)))
cases["never"] = 0
call = dict(judge.analysis)
shared = {key: call[key] for key in ("panel", "order", "decision", "baseline")}
fit = sb.lag_effect(cases, **call)
grid = sb.lag_effects(
    cases, **shared, outcomes=["granted", "score", "never"], effects=["1", "merit"], on_error="skip"
)
x = np.linspace(-2, 2, 50)[:, None]
panels = sb.Panels.from_frame(cases, panel="sitting", order="k", columns={"y": "merit"})
stack = sb.equations.stack(m=sb.equations.mean("y"))


objects = {
    "LagEffect": fit,
    "LagEffect, efficient": sb.lag_effect(cases, **call, estimator="efficient", effect="merit"),
    "LagEffect, overlap": sb.lag_effect(
        cases, **call, estimator="overlap", link="log", trim=(0.2, 0.8)
    ),
    "LagEffect, within-panel": sb.lag_effect(cases, **call, estimator="within-panel", window=5),
    "LagEffect, known": sb.lag_effect(
        cases, **call, propensity=sb.Known(0.5), correction="bell-mccaffrey"
    ),
    "LagEffect, custom": sb.lag_design(cases, **call).fit(sb.equations.LagEquations()),
    "LagEffect, cross-fitted": sb.cross_fit(cases, **call, seed=0, folds=2),
    "LagEffects": grid,
    "LagEffects, within-panel": sb.lag_effects(
        cases, **shared, outcomes=["granted", "score"], estimator="within-panel"
    ),
    "Bootstrap": fit.bootstrap(50, seed=0),
    "Diagnostics": fit.diagnostics(),
    "Sensitivity": fit.sensitivity([0.0, 0.1]),
    "ShuffleTest": fit.shuffle_test(9, seed=0),
    "SharedCauseTest": fit.shared_cause_test(),
    "SharedCauseTest, of a grid": grid.shared_cause_test(),
    "WaldTest": fit.wald_test(),
    "Fit": sb.solve(stack, {"m": 0.0}, panels),
    "Fit, stacked": fit.stacked,
    "Known": sb.Known("chance"),
    "Panels": panels,
    "Network": sb.Network(seed=0).fit(x, np.sin(x[:, 0])),
    "Network, unfitted": sb.Network(seed=0),
    "core.Status": sb.core.Status.STALLED,
    "equations.LagEquations": sb.equations.LagEquations(),
    "equations.stack": stack,
    "simulation.Clock": sb.simulation.Clock(1, 0.5, ()),
    "simulation.SampleSize": sb.simulation.SampleSize(10, 0.8, 0.01),
    "simulation.System": sb.simulation.System(),
    "simulation.Noise": sb.simulation.Noise(np.add),
    **{
        f"simulation.{name}": getattr(sb.simulation, name)()
        for name in ("judge", "emergency_department", "randomized_trial", "early_closing")
    },
    **{
        name: getattr(sb, name)("A message.")
        for name in ("SeqbiasError", "DataError", "SpecificationError", "ConvergenceError")
    },
    "SeqbiasWarning": sb.SeqbiasWarning("A message."),
}
scenarios = [name for name in objects if name.startswith("simulation.") and name[11].islower()]
stored = {
    "pickles": {name: pickle.dumps(item) for name, item in objects.items()},
    "text": {name: repr(item) for name, item in objects.items() if " at 0x" not in repr(item)},
    "predictions": objects["Network"].predict(x),
    "tables": {
        name: sb.simulation.simulate(objects[name], panels=2, seed=0).to_numpy(object).tolist()
        for name in scenarios
    },
}
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
