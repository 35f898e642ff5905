"""A report as one HTML file that needs no network."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ddvms_jax.report.results import ReportTable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9rem }
th, td { padding: 0.3rem 0.7rem; text-align: left; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #555 }
.published { color: #666; font-style: italic }
.short { white-space: nowrap }
.scroll { overflow-x: auto }
figure { margin: 2rem 0 }
img { max-width: 100% }
figcaption { color: #444; font-size: 0.95rem }
"""
#: A cell of up to so many characters, such as a number with its unit, is not broken.
_SHORT = 10
_COLOURS = {"good": "#009E73", "doubtful": "#E69F00", "useless": "#D55E00", "unknown": "#777777"}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Picture(NamedTuple):
    figure: Figure
    caption: str


def panels(columns: int = 1, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, made without pyplot so that no window system is touched."""
    figure = Figure(figsize=(9.5, height), layout="constrained")
    return figure, figure.subplots(1, columns, **options)


def banner(verdict: str, headline: str) -> str:
    style = f"border-left: 6px solid {_COLOURS.get(verdict)}; padding: 0.5rem 1rem"
    word, _, rest = headline.partition(": ")
    return f'<p style="{style}"><strong>{escape(word)}:</strong> {escape(rest)}</p>'


def render(
    title: str,
    paragraphs: Sequence[str],
    tables: Sequence[ReportTable],
    pictures: Iterable[Picture],
    banner: str = "",
) -> str:
    """`banner` is HTML. All else is text."""
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>',
        f"</head><body><h1>{escape(title)}</h1>{banner}",
        *(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs),
        *map(_table, tables),
        "<h2>Figures</h2>",
        *map(_picture, pictures),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _table(table: ReportTable) -> str:
    def cell(tag: str, heading: str, text: str) -> str:
        classes = ["published"] if heading == "paper" else []
        if len(text) <= _SHORT:
            classes.append("short")
        attribute = f' class="{" ".join(classes)}"' if classes else ""
        return f"<{tag}{attribute}>{escape(text)}</{tag}>"

    def row(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(table.headings, cells, strict=True)
        return f"<tr>{''.join(cell(tag, *pair) for pair in pairs)}</tr>"

    head = row("th", table.headings) if any(table.headings) else ""
    body = head + "".join(row("td", cells) for cells in table.rows)
    note = f"<p>{escape(table.note)}</p>" if table.note else ""
    return f'<h2>{escape(table.title)}</h2>{note}<div class="scroll"><table>{body}</table></div>'


def _picture(picture: Picture) -> str:
    caption = f"<figcaption>{escape(picture.caption)}</figcaption>"
    return f"<figure>{image(*picture)}{caption}</figure>"


def image(figure: Figure, description: str, dpi: int = 130) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img src="data:image/png;base64,{data}" alt="{escape(description)}">'
