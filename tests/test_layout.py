"""What import-linter cannot hold."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_few_private_names_are_used_from_outside_their_object():
    command = [sys.executable, "-m", "ruff", "check", "--select", "SLF001", "--ignore-noqa"]
    command += ["--output-format", "concise", "--no-cache", "diffgames"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert found.returncode in (0, 1) and found.stdout
    assert found.stdout.count("SLF001") <= 40
