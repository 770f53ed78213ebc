import pandas as pd
import pytest

import seqbias_jax as sb
from tests.tools import REFERENCE


@pytest.fixture(scope="session")
def panels():
    frame = pd.read_csv(REFERENCE / "trial.csv").assign(one=1)
    columns = {"x": ["one", "x", "s"], "y": "event"}
    return sb.Panels.from_frame(frame, panel="person", order="t", columns=columns)
