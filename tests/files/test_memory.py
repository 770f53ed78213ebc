import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from seqbias_jax._errors import DataError
from seqbias_jax.files import read_table
from seqbias_jax.files._loading import _allowances

CAPPED = """
import re, resource, sys
sys.modules["pyarrow"] = None  # as without the extras
from seqbias_jax._errors import DataError
from seqbias_jax.files import read_table

read_table(sys.argv[1])
used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(read_table(sys.argv[1]).to_dict("list"), "jax" in sys.modules)
try:
    read_table(sys.argv[2])
except DataError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
def test_under_a_cap_with_no_extras_a_small_file_reads_and_a_huge_one_is_refused(tmp_path):
    (tmp_path / "small").write_text("a,b\n1,x\n")
    (tmp_path / "huge").write_bytes(gzip.compress(b"1,2\n" * 2**18) * 1024)  # 1 GiB unpacked
    command = [sys.executable, "-c", CAPPED, tmp_path / "small", tmp_path / "huge"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert lines[0] == "{'a': [1], 'b': ['x']} False"
    assert "MiB unpacked" in lines[1]


@pytest.mark.parametrize("kind", ["csv", "zip", "parquet", "feather"])
def test_the_limit_is_on_the_unpacked_size(tmp_path, monkeypatch, kind):
    frame, path = pd.DataFrame({"x": np.zeros(400_000)}), tmp_path / "t"
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", "0.0\n" * 400_000)
    else:
        getattr(frame, f"to_{kind}")(path)
    monkeypatch.setattr("seqbias_jax.files._read.size_limit", lambda: 2**20)
    with pytest.raises(DataError, match="allows 1 MiB"):
        read_table(path)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_control_group_or_its_parent_sets_the_allowance(tmp_path, line, file):
    texts = {
        "proc/self/cgroup": line,
        "proc/self/status": "VmRSS:\t 1 kB",
        f"sys/fs/cgroup/{file}": "5120\n",
    }
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(_allowances(tmp_path)) == 4096
