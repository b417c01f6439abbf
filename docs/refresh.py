"""`python docs/refresh.py [page ...]` runs pages, and writes their output and plots into them.

A `text` block that follows a Python block gets what that prints. Of the files that the code
writes, those that the page shows are kept.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"(^```python[^\n]*\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.M)
WIDTH = 100  # characters that fit the site's column


def wrapped(output):
    """Long sentences folded, and the rows of tables left whole."""
    return "\n".join(
        line
        if "  " in line
        else textwrap.fill(line, WIDTH, break_long_words=False, break_on_hyphens=False)
        for line in output.rstrip().splitlines()
    )


def refresh(page):
    names = {"__name__": "__main__"}

    def run(match):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a summary repeats them
            exec(match[2], names)
        return match[1] + (f"\n```text\n{wrapped(printed.getvalue())}\n```\n" if match[3] else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(text := BLOCK.sub(run, page.read_text()))
        for file in Path(folder).iterdir():
            if f"]({file.name})" in text:
                shutil.copy(file, page.parent)


if __name__ == "__main__":
    pages = ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))
    every = [page for page in pages if "```text" in page.read_text()]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or every:
        print(page.name, flush=True)
        refresh(page)
