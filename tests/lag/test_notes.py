"""A summary's notes are short, and stop once they are followed."""

import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax.cli import main
from tests.lag.tables import coin_flips, summary_text, table
from tests.tools import flags

NEXT = {"panel": "day", "order": "k", "decision": "a", "outcome": "a", "baseline": "1"}
GAPPY = table(a=coin_flips(100, 30))[coin_flips(1, 3000, 0.95, seed=1)[0]]


@pytest.mark.parametrize("lag", [1, 2])
def test_advice_about_gaps_stops_once_it_is_followed(lag):
    rule = f"future(k) == k + {lag}"
    assert rule in summary_text(sb.lag_effect(GAPPY, **NEXT, lag=lag))
    followed = summary_text(sb.lag_effect(GAPPY, **NEXT, lag=lag, eligible=rule))
    assert "count as neighbours" not in followed
    assert "direct effect" not in followed


def test_a_direct_effect_takes_one_line():
    frame = GAPPY.assign(x=np.sin(np.arange(len(GAPPY))))
    lines = sb.lag_effect(frame, **NEXT | {"baseline": "future(x)"}).summary().splitlines()
    assert (
        lines[-1] == "- A direct effect; that matters only if the decision can change 'future(x)'."
    )


def test_the_command_does_not_advise_a_flag_that_it_was_given(tmp_path, capsys):
    rng = np.random.default_rng(107)
    table(a=rng.random((100, 30)) < rng.uniform(0.2, 0.8, (100, 1))).to_csv(tmp_path / "a.csv")
    command = ["fit", str(tmp_path / "a.csv"), *flags(NEXT)]
    main(command)
    assert "Run shared_cause_test()" in " ".join(capsys.readouterr().out.split())
    main([*command, "--shared-cause"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "Run shared_cause_test()" not in printed
    assert "A shared cause can explain the pooled estimate" in printed
