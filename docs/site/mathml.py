"""Turns formulas into MathML at build time, so that they need no script or network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    # As a plain name, it would touch its neighbours.
    spaced = '<mo lspace="0.17em" rspace="0.17em">log</mo>'
    writer.body.append(mathml.replace("<mi>log</mi>", spaced))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
