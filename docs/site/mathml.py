"""Turns formulas into MathML at build time, so that they need no script or network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

# In Chromium, a log would touch its neighbours, and a hat its letter.
SPACING = {
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "<mo>&#x0005E;</mo>": '<mo stretchy="false">&#x002C6;</mo>',
}


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    for crowded, spaced in SPACING.items():
        mathml = mathml.replace(crowded, spaced)
    writer.body.append(mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
