"""What the processes of a distributed fit tell each other when one fails."""

import pytest

import seqbias_jax as sb
from seqbias_jax._runtime.processes import total
from tests.tools import in_processes


@pytest.mark.parametrize(
    ("raised", "heard"),
    [(KeyError, RuntimeError), (MemoryError, RuntimeError), (sb.DataError,) * 2],
)
def test_any_error_in_one_reaches_the_others(raised, heard):
    def work(fails):
        if fails:
            raise raised("the cause")
        return total(1)

    own, other = in_processes(work, [True, False])
    assert (type(own), type(other)) == (raised, heard)
    assert "In process 0" in str(other) and "the cause" in str(other)
