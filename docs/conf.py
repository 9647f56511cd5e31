"""Sphinx settings for `make docs`.

The pages are plain Markdown. What only the site needs, its contents and the API reference, is added
here as they are read. The source folder is the project's root, so that links are the same in both.
"""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import stripeless

project = "stripeless"
release = installed_version(project)
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "De"  # dashes and ellipses, but quotes stay as Python needs them

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types in users' terms
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]

# The rest of what Scan inherits is the readers' internal interface.
SCAN_MEMBERS = ["signal", "flags", "theta", "phi", "psi", "hwp", "azimuth", "times", "names"]
SCAN_MEMBERS += ["horn", "angle", "intensity", "efficiency", "replace"]


def contents(readme):
    """The site's sidebar, from the README's table of pages. A row in bold starts a group."""
    _, *groups = re.split(r"^\| \*\*(.*?)\*\*", readme, flags=re.M)
    trees = []
    for caption, rows in zip(groups[::2], groups[1::2], strict=True):
        pages = re.findall(r"^\| \[(.*?)\]\(([\w/-]+)\.md\)", rows, flags=re.M)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n")
    return "".join(trees)


def directive(name):
    if not isinstance(getattr(stripeless, name), type):
        return f".. autofunction:: stripeless.{name}\n"
    members = ", ".join(SCAN_MEMBERS) if name == "Scan" else ""
    return f".. autoclass:: stripeless.{name}\n   :members: {members}\n"


def with_reference(page):
    """The API page, with each name in its table linked to that name's docstring below."""
    listed = re.compile(r"^\| `(\w+)` \|", flags=re.M)
    directives = map(directive, listed.findall(page))
    linked = listed.sub(r"| {py:obj}`~stripeless.\1` |", page)
    return linked + "\n## Reference\n\n```{eval-rst}\n" + "\n".join(directives) + "```\n"


def extend_page(app, name, source):
    if name == root_doc:
        source[0] += contents(source[0])
    elif name == "docs/api":
        source[0] = with_reference(source[0])


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so equations need no script and no network."""
    inline = isinstance(node, nodes.math)
    writer.body.append(tex2mathml(node.astext(), as_block=not inline))
    raise nodes.SkipNode


def write_index(app, error):
    """Web servers look for index.html, and the first page is README.html."""
    if not error:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", extend_page)
    app.connect("build-finished", write_index)
