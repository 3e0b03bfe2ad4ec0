"""A report in one HTML file, which loads nothing."""

from collections.abc import Iterable, Sequence
from html import escape

STYLE = """
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; font: 16px/1.5 system-ui, sans-serif;
  color: #17231f; background: #fff; overflow-wrap: break-word; }
h1 { line-height: 1.2; }
h2 { margin-top: 2.2rem; }
.lead { padding: 1rem 1.2rem; border-radius: .8rem; background: #0b6b5c; color: #fff; font-size: 1.2rem; }
.lead.bad { background: #9c2a20; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .5rem; border-bottom: 1px solid #dde2e7; text-align: right; }
th:first-child, td:first-child { text-align: left; }
svg { display: block; margin: 1.2rem 0; }
"""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def lead(text: str, good: bool = True) -> str:
    return f'<p class="lead{"" if good else " bad"}">{escape(text)}</p>'


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f'<div class="scroll" tabindex="0"><table>{line(header, "th")}{body}</table></div>'


def document(title: str, parts: Iterable[str]) -> str:
    """`parts` are HTML, from the functions above and from `svg_plot`."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{STYLE}</style>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body><main>\n{body}\n</main></body></html>\n'
    )
