"""Every example runs, and prints fits that converged."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
# The cluster script must start JAX itself, so the tests of studies run it in new processes.
IN_PROCESS = [path for path in EXAMPLES if path.stem != "cluster_study"]
ARGUMENTS = {"sequential_walmart": ["sequential"], "airlines_no_rule": ["quick"]}


def case(path):
    """The airlines run for longer than they compile, so the compiler's optimisations pay."""
    marks = [pytest.mark.xla_defaults] * (path.stem == "airlines")
    return pytest.param(path, id=path.stem, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("path", list(map(case, IN_PROCESS)))
def test_example(path, request, tmp_path, monkeypatch, capsys):
    if "DIFFGAMES_REFERENCE" in path.read_text():
        request.getfixturevalue("reference")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *ARGUMENTS.get(path.stem, [])])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and "NOT CONVERGED" not in printed
