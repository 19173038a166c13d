"""benchmarks/gpu.py, on the stand-in device."""

import re
import shutil
from importlib.util import find_spec

import pytest
from support import ROOT, run


def verdicts(report):
    return dict(re.findall(r"^\| (.*?) \| (.*?) \| \d", report.read_text(), re.MULTILINE))


@pytest.mark.skipif(not find_spec("triton"), reason="no Triton")
def test_every_part_passes_on_the_stand_in(tmp_path):
    run("benchmarks/gpu.py", "--device", "stand-in", "--report", tmp_path / "report")
    found = verdicts(tmp_path / "report")
    assert found.pop("ca_lasso.py on two GPUs") == "skipped" and set(found.values()) == {"passed"} and len(found) > 30
    assert (tmp_path / "report").read_text().count("\n## ") == 8


FAULTY_PARTS = """
import os, time

def cases_of(part, bench):
    if part == "methods":
        import no_such_package
    faults = {"raises": lambda: 1 / 0, "crashes": os.abort, "hangs": lambda: time.sleep(60)}
    return faults | {"works": lambda: "fine"} if part == "kernels" else {"works too": lambda: None}
"""
PLAIN_BENCH = """
class Behind(Exception): pass
class Skipped(Exception): pass
class Bench:
    def __init__(self, *_): pass
    def description(self): return ""
    def is_usable(self): return True
"""


def test_no_failure_ends_the_run(tmp_path):
    shutil.copy(ROOT / "benchmarks/gpu.py", tmp_path)
    (tmp_path / "gpu_parts").mkdir()
    (tmp_path / "gpu_parts/__init__.py").write_text(FAULTY_PARTS)
    (tmp_path / "gpu_parts/bench.py").write_text(PLAIN_BENCH)
    report = tmp_path / "report"
    run(tmp_path / "gpu.py", "kernels", "methods", "times", "--case-seconds", 0.5, "--report", report, code=1)
    failures = dict.fromkeys(["raises", "crashes", "hangs", "setting up"], "failed")
    assert verdicts(report) == failures | {"works": "passed", "works too": "passed"}
    assert all(word in report.read_text() for word in ("ZeroDivisionError", "Aborted", "Timeout", "no_such_package"))
