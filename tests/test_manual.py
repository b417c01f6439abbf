"""Every Python block of the README and the manual runs as written."""

import re
from pathlib import Path

import pytest

import diffgames as dg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))  # `make tutorials` runs these


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_code_runs_and_its_fits_converge(page, request, tmp_path, monkeypatch, capsys):
    if any("dg.datasets." in block for block in blocks(page)):
        request.getfixturevalue("reference")  # no test downloads data
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), str(page), "exec"), {"__name__": "__main__"})
    assert "NOT CONVERGED" not in capsys.readouterr().out


def test_every_link_leads_somewhere_and_the_index_lists_every_page():
    for page in PAGES + TUTORIALS:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    listed = [
        page.relative_to(ROOT / "docs").as_posix()
        for page in PAGES[1:] + TUTORIALS
        if page.name != "index.md"
    ]
    assert not [page for page in listed if f"({page})" not in (ROOT / "docs/index.md").read_text()]


def test_every_status_is_explained():
    page = (ROOT / "docs/failures.md").read_text()
    assert not [status for status in dg.Status if status and f"`{status.name}`" not in page]
