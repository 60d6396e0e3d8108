"""Write mathematics as MathML, which browsers draw with no script and no network."""

import re

from docutils.nodes import SkipNode
from latex2mathml.converter import convert


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    return re.sub(r"<m[io][^>]*>(log|exp|det)</m[io]>", r'<mi class="function">\1</mi>', markup)


def visit_inline(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise SkipNode


def visit_block(translator, node):
    translator.body.append(f'<div class="formula">{mathml(node, "block")}</div>')
    raise SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
