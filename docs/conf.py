"""The site: the README, the manual's own Markdown, and a reference from the docstrings."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import diffgames as dg
from diffgames.games.hooks import Hooks

ROOT = Path(__file__).parent.parent
HOOKS = {
    *vars(Hooks),
    "check_estimable",
    "deviation_names",
    "linear_indices",
    "is_plain",
    "is_penalised",
    "has_networks",
} - {"play"}

project, release = "diffgames", dg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
html_theme, html_title = "furo", "diffgames"
html_show_copyright = html_show_sourcelink = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]


def front_page():
    """The README, and then the manual's contents, whose lists give the site its own."""
    page = (ROOT / "README.md").read_text().replace("](docs/index.md)", "](#the-manual)")
    contents = (ROOT / "docs/index.md").read_text()
    page = page.replace("](docs/", "](") + "\n" + re.sub(r"^#", "##", contents, flags=re.MULTILINE)
    for title, part in re.findall(r"^## (.*)\n((?:(?!#).*\n)*)", contents, re.MULTILINE):
        links = re.findall(r"^- \[(.*?)\]\((.*?)\.md\)", part, re.MULTILINE)
        entries = "".join(f"{label} <{target}>\n" for label, target in links)
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n{entries}```\n"
    return page


def directives(module, path):
    """An entry for each public name, and then a section for each public module."""
    members = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    page = ""
    for name, value in members.items():
        if inspect.isclass(value):
            own = "   :members:\n   :inherited-members: Module, BaseException, int, tuple, Enum\n"
            page += f"```{{eval-rst}}\n.. autoclass:: {path}.{name}\n{own}```\n\n"
        elif not inspect.ismodule(value):
            page += f"```{{eval-rst}}\n.. autofunction:: {path}.{name}\n```\n\n"
    for name, value in members.items():
        if inspect.ismodule(value):
            page += f"## `dg.{name}`\n\n{value.__doc__}\n\n{directives(value, f'{path}::{name}')}"
    return page


def fill(app, name, source):
    if name == "index":
        source[0] = front_page()
    elif name == "reference":
        source[0] += "\n## `dg`\n\n" + directives(dg, "diffgames")


def as_mathml(writer, node):
    """Browsers draw MathML themselves, so the site loads no script or font for it."""
    block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=block)
    writer.body.append(f'<div class="equation">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def is_hook(app, what, name, member, skip, options):
    """Every game has these, and own-game.md describes those that a user may write."""
    return True if what == "class" and name in HOOKS else None


def setup(app):
    app.connect("autodoc-skip-member", is_hook)
    app.connect("source-read", fill)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
