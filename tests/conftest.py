from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture
def visits():
    return pd.read_csv(REFERENCE / "visits.csv")


@pytest.fixture
def trial():
    return pd.read_csv(REFERENCE / "trial.csv")
