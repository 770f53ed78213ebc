import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table


def decide(cells, treated=None):
    table = Table(pd.DataFrame({"p": 1, "a": cells}))
    return arrange(table, panel="p", order=None, decision="A", treated=treated)


@pytest.mark.parametrize(
    ("cells", "treated", "shown"),
    [
        ([1, 0, None], None, "1"),
        (["Yes", "no", "NA"], None, "Yes"),
        (["TRUE", "FALSE", ""], None, "TRUE"),
        (["Y ", "N", None], None, "Y"),
        (pd.array([True, False, None]), None, "True"),
        (pd.Categorical(["yes", "no", None], ["yes", "maybe", "no"]), None, "yes"),
        ([2, 1, None], 2, "2"),
        ([2, 1, None], "2", "2"),
        (["2.0", "1.0", None], 2, "2.0"),
        ([0, 1, None], 0, "0"),
        ([1, 0, None], "TRUE", "1"),
        (pd.array([False, True, None]), "false", "False"),
        (["vertical", "bed", None], "Vertical", "vertical"),
        (["F", "M", None], "F", "F"),
        (["drug", "none", None], "drug", "drug"),
    ],
)
def test_codings(cells, treated, shown):
    jobs = decide(cells, treated)
    assert_array_equal(jobs.column("A"), [1, 0, np.nan])
    assert jobs.column("a", categorical=True).codes.tolist() == [1, 0, -1]
    assert (jobs.decision, jobs.treated) == ("a", shown)


def test_mixed_spellings_of_an_answer_agree():
    assert decide(["Yes", "YES", "y", "1", "no", "N"]).column("a").tolist() == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("cells", "treated", "error", "message"),
    [
        ([1, 2], None, SpecificationError, "'1', '2'.*`treated=`"),
        (["bed", "vertical"], None, SpecificationError, "'bed', 'vertical'.*`treated=`"),
        ([1, 2], 3, SpecificationError, "`treated=` is '3'.*'1', '2'"),
        ([0, 1, 3], None, DataError, "'0', '1', '3'"),
        ([1, 1], None, DataError, "never varies"),
        (["Yes", "yes", "NA"], None, DataError, "never varies"),
        ([None, None], None, DataError, "missing in every job"),
    ],
)
def test_faults(cells, treated, error, message):
    with pytest.raises(error, match=message):
        decide(cells, treated)
