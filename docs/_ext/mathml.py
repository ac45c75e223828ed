"""Write formulas as MathML, which browsers draw with no script or font from the network."""

from xml.etree import ElementTree

from docutils import nodes
from latex2mathml.converter import convert_to_element
from sphinx.util import logging

logger = logging.getLogger(__name__)


def to_mathml(formula, display):
    """Convert a formula's node to MathML, and warn of any LaTeX command that was left as text."""
    element = convert_to_element(formula.astext(), display=display)
    if unknown := [text for text in element.itertext() if text.startswith("\\")]:
        logger.warning("MathML has no translation of %s", ", ".join(unknown), location=formula)
    # The converter writes its symbols as entities, whose ampersands must not be escaped again.
    return ElementTree.tostring(element, encoding="unicode").replace("&amp;#", "&#")


def write_inline(writer, formula):
    """Write a formula within a line of text."""
    writer.body.append(to_mathml(formula, "inline"))
    raise nodes.SkipNode


def write_block(writer, formula):
    """Write a formula on a line of its own."""
    writer.body.append(f'<div class="formula">{to_mathml(formula, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    """Register the extension with Sphinx."""
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
    return {"parallel_read_safe": True}
