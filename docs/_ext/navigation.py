"""Make the site's sidebar and links from plain Markdown, which reads well in the repository too.

- In an `index.md`, each list item that starts with a link to a page is an entry of the sidebar. On
  the front page, each `##` heading is the caption of the entries below it.
- A link to a script in `examples`, or to that folder, leads to the gallery.
- A code span that is exactly a public name or a command leads to its reference.
"""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

EXAMPLE_LINK = re.compile(r"\]\((?:\.\./)+examples/(?:(\w+)\.py)?\)")
LISTED_PAGE = re.compile(r"^- \[([^\]]+)\]\(([^)#]+)\.(?:md|rst)\)", re.MULTILINE)
SECTION_START = re.compile(r"^## ", re.MULTILINE)

PACKAGES = ("qkm_runtime", "qkm_runtime.reports", "qkm_runtime.studies")
# As in "IBM's `Sampler`", which is not ours.
OTHER_OWNER = re.compile(r"(IBM|Qiskit|Aer|client)'s\s+(own\s+)?$")
NEVER_LINKED_IN = (nodes.reference, nodes.title, addnodes.desc_signature)


def link_examples_to_gallery(app, page, source):
    """Replace the links to example scripts in a page's Markdown with links to the gallery."""
    source[0] = EXAMPLE_LINK.sub(lambda link: f"](/gallery/{link[1] or 'index'}.rst)", source[0])


def add_sidebar_entries(app, page, source):
    """Add a hidden table of contents to an index page, for each of its lists of pages."""
    if app.env.doc2path(page).name != "index.md":
        return
    for section in SECTION_START.split(source[0]):
        entries = [f"{title} <{path}>" for title, path in LISTED_PAGE.findall(section)]
        if not entries:
            continue
        options = [":hidden:"]
        if page == app.config.root_doc:
            options.append(f":caption: {section.splitlines()[0]}")
        source[0] += "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def link_public_names(app, doctree, page):
    """Turn each code span that names a public object or a command into a link."""
    for span in list(doctree.findall(nodes.literal)):
        target = reference_for(app.env, span.astext())
        if target is None or not may_be_linked(span):
            continue
        span.replace_self(make_refnode(app.builder, page, *target, span.deepcopy()))


def reference_for(env, name):
    """Return the page and the anchor that document `name`, or None."""
    if name.startswith("qkm "):
        return env.domains["std"].anonlabels.get(name.replace(" ", "-"))
    for package in PACKAGES:
        entry = env.domains["py"].objects.get(f"{package}.{name}")
        if entry is not None:
            return entry.docname, entry.node_id
    return None


def may_be_linked(span):
    """Return whether a code span is in ordinary text, and is not said to be another library's."""
    before = span.previous_sibling()
    if before is not None and OTHER_OWNER.search(before.astext()):
        return False
    ancestor = span.parent
    while ancestor is not None and not isinstance(ancestor, NEVER_LINKED_IN):
        ancestor = ancestor.parent
    return ancestor is None


def setup(app):
    """Register the extension with Sphinx."""
    app.connect("source-read", link_examples_to_gallery)
    app.connect("source-read", add_sidebar_entries)
    app.connect("doctree-resolved", link_public_names)
    return {"parallel_read_safe": True}
