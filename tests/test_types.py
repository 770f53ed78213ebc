"""The annotations help a user, and are mostly real types."""

import ast
import re
import subprocess
import sys

import pytest

from tests.tools import ROOT

# Each line that mypy must refuse says with what code.
PROGRAM = """
import numpy as np
import pandas as pd

import seqbias_jax as sb

data = pd.DataFrame()
fit = sb.lag_effect(data, panel="p", decision="a", outcome="y", baseline="1", trim=(0.1, 0.9))
grid = sb.lag_effects(data, panel=["p", "q"], decision="a", outcomes=["y"], baseline="1")
sb.lag_design(data, panel="p", decision="a", outcome="y", baseline="1", propensity=sb.Known(0.5))
sb.lag_effect(data, **sb.simulation.judge().analysis).bootstrap(weights=np.ones((2, 9)))
sb.report.html(grid, "report.html", labels={"y": "Stay"})
sb.report.plot_lags(grid).set_title(sb.report.table(grid.cell("y"), "latex"))
fit.wald_test({"x": 1.0}), fit.contrast({"x": 1}, {"x": 0}), fit.sensitivity([0.0, 0.1])

sb.lag_efect(data)  # attr-defined
sb.report.plot_forrest(fit)  # attr-defined
fit.diagnostics().overlaps  # attr-defined
sb.lag_effect(data, panel="p", decision="a", outcome="y", baseline="1", clusters="c")  # call-arg
sb.lag_effects(data, panel="p", decision="a", outcomes="y", baseline="1", clusters="c")  # call-arg
sb.lag_effects(data, panel="p", decision="a", outcomes="y")  # call-arg
sb.lag_design(data, panel="p", decision="a", outcome="y", baseline="1", efect="x")  # call-arg
sb.cross_fit(data, panel="p", decision="a", outcome="y", baseline="1", seed=0, lags=1)  # call-arg
sb.select_propensity(data, panel="p", decision="a", candidates=["1"], trim=None)  # call-arg
sb.lag_effect("visits.csv", panel="p", decision="a", outcome="y", baseline="1")  # arg-type
sb.lag_effect(data, panel="p", decision="a", outcome="y", baseline="1", link="probit")  # arg-type
sb.lag_effects(data, panel="p", decision="a", outcomes="y", baseline="1", estimator="")  # arg-type
fit.bootstrap(method="bayes")  # arg-type
fit.bootstrap(seed=0).conf_int(method="BCa")  # arg-type
sb.report.table(fit, "md")  # arg-type
sb.report.html(fit.diagnostics())  # arg-type
sb.report.html("report.html")  # arg-type
sb.report.plot_shuffle(fit)  # arg-type
sb.solve(sb.equations.mean("y"), 0.0, data, correction="jacknife")  # arg-type
"""


@pytest.mark.thorough
def test_mypy_catches_a_users_slips_and_nothing_else(tmp_path):
    path = tmp_path / "program.py"
    path.write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", str(path)]
    # From the root it finds the package, its settings, and the cache of any earlier run of mypy.
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    caught = re.findall(r"program\.py:(\d+): error: .*\[([a-z-]+)\]$", said, re.MULTILINE)
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert caught == [(str(n), line.split("  # ")[1]) for n, line in lines if "  # " in line], said


def test_under_7_percent_of_annotations_are_a_bare_any():
    """An alias would hide one, so the only alias is for a user's own pytree."""
    trees = [ast.parse(path.read_text()) for path in (ROOT / "seqbias_jax").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    hints = [getattr(node, "annotation", getattr(node, "returns", None)) for node in nodes]
    texts = [ast.unparse(hint) for hint in hints if hint is not None]
    assert texts.count("Any") < 0.07 * len(texts)
    assignments = [node for node in nodes if isinstance(node, ast.Assign | ast.AnnAssign)]
    aliases = [ast.unparse(x) for x in assignments if getattr(x.value, "id", "") == "Any"]
    assert aliases == ["PyTree: TypeAlias = Any"]
