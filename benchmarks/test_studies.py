"""Both benchmark commands run, at a size that measures nothing."""

import sys

import pytest

from benchmarks import harness


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
@pytest.mark.parametrize("kind", ["accuracy", "speed"])
def test_every_study_prints_a_table(kind, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [kind, "--tiny"])
    harness.run(kind)
    tables = capsys.readouterr().out.split("\n== ")[1:]
    assert tables and all(len(table.strip().splitlines()) > 1 for table in tables)
