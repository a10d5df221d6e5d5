"""A report as one HTML page that needs no other file. All text is escaped, and figures are images."""

import base64
import datetime
import io
import itertools
import platform
import warnings
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version

from ddml.errors import ModelError
from ddml.escaping import for_html, printable_lines
from ddml.report.sections import Block, Section
from ddml.version import VERSION

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 60rem; margin: 0 auto; padding: 1rem; }
h1, p, li { overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ccd3dc; }
pre, .table { overflow-x: auto; font-size: .85rem; }
@media (max-width: 40rem) { pre, .table { font-size: .7rem; } th, td { padding: .2rem .3rem; } }
pre { white-space: pre-wrap; background: #f4f6f8; padding: .8rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e3e7ec; }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal; }
.lead, .warning, .refusal { padding: .6rem .9rem; border-left: 4px solid #2a6fb0; background: #eef4fb; }
.warning { border-color: #b86e00; background: #fff6e5; }
.refusal { border-color: #6b7480; background: #f4f6f8; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1rem; }
figure { margin: 1rem 0 0; }
figcaption { font-size: .85rem; color: #4a5564; }
img { width: 100%; }
"""


def html_page(sections: Sequence[Section], title: str, loading: str, seed: int) -> str:
    """The last section is the conclusion, which leads the page. `loading` is the Python that gives the data."""
    *body, conclusion = sections
    parts = [
        f"<h1>Analysis of {for_html(title)}</h1>",
        f'<p class="lead">{for_html(conclusion.facts["conclusion"])}</p>',
    ]
    links = [f'<a href="#s{number}">{for_html(part.heading)}</a>' for number, part in enumerate(body) if part.warnings]
    parts += [f"<p>Read the warnings under: {', '.join(links)}.</p>"] * bool(links)
    for number, section in enumerate(body):
        parts += [f'<h2 id="s{number}">{for_html(section.heading)}</h2>', *_blocks(section.blocks)]
    steps = ["import ddml", f"data = {loading}\nprint(data)", *("\n".join(part.code) for part in sections if part.code)]
    versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    script = for_html("\n\n".join(steps))
    parts += [
        "<h2>To repeat this</h2>",
        f"<p>Made on {datetime.date.today()} with the seed {seed}, by ddml {VERSION} on Python "
        f"{platform.python_version()}, {versions}.</p>",
        f"<pre><code>{script}</code></pre>",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>ddml: {for_html(title)}</title><style>{_STYLE}</style>"
    )
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *parts, "</body></html>\n"])


def _blocks(blocks: Iterable[Block]) -> Iterator[str]:
    # Figures go last, so that no warning is pushed away from its table.
    in_order = sorted(blocks, key=lambda block: block.kind == "figure")
    for kind, alike in itertools.groupby(in_order, key=lambda block: block.kind):
        if kind == "figure":
            yield f'<div class="figures">{"".join(map(_figure, alike))}</div>'
        else:
            yield from map(_table if kind == "table" else _paragraph, alike)


def _paragraph(block: Block) -> str:
    return f'<p class="{block.kind}">{for_html(block.text)}</p>'


def _table(block: Block) -> str:
    if block.content is None:
        return f"<pre>{for_html(block.text)}</pre>"
    table = block.content.to_html(index=False, border=0, na_rep="-", justify="unset")
    return f'<div class="table">{printable_lines(table)}</div>'


def _figure(block: Block) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, image = Figure((5.2, 3.6), layout="constrained"), io.BytesIO()
    # The section has already given the fit's warnings.
    with warnings.catch_warnings(action="ignore"), rc_context({"svg.hashsalt": "ddml", "text.parse_math": True}):
        try:
            block.content(ax=figure.subplots())
        except ModelError as error:
            return _paragraph(Block("refusal", f"{block.text} Not drawn: {error}"))
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), for_html(block.text)
    tag = f'<img alt="{caption}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure>{tag}<figcaption>{caption}</figcaption></figure>"
