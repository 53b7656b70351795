"""The HTML of a report. All text passes through here, and is escaped on the way."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from jaxpop.results.fit import short_number

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2rem; }
li { margin: .25rem 0; }
.box { border-left: 6px solid #0072B2; background: #f1f7fb; padding: .1rem 1rem; margin: .7rem 0; }
.box.fine { border-color: #009E73; background: #f0f8f5; }
.box.doubt { border-color: #D55E00; background: #fdf3ec; }
.box ul { padding-left: 1.1rem; }
.note, figcaption { color: #444; font-size: .9rem; }
.wide { overflow-x: auto; }
figure { margin: 1.2rem 0; }
details { margin: .7rem 0; }
summary { cursor: pointer; color: #005a8e; }
img { max-width: 100%; }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e4e4e4;
         text-align: right; white-space: nowrap; }
.words th, .words td { text-align: left; white-space: normal; vertical-align: top; }
pre { white-space: pre-wrap; font-size: .8rem; }
@media (max-width: 40rem) {
  body { padding: .6rem; }
  .box { padding: .1rem .6rem; }
  table { font-size: .75rem; }
  th, td { padding: .15rem .25rem; }
  img.broad { max-width: 42rem; }
  figure:has(img.broad, .numbers) figcaption::after { content: " Scroll sideways for the rest."; }
  .words thead { display: none; }
  .words tr { display: block; border-bottom: 1px solid #e4e4e4; padding: .3rem 0; }
  .words td { display: block; border: 0; padding: 0; font-size: .85rem; }
  .words td:first-child { font-weight: bold; }
  .words td:empty { display: none; }
  .words td + td::before { content: attr(data-heading) ": "; color: #555; }
}
"""
# Should any text ever slip through unescaped, the browser will still run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_BROAD_PIXELS = 900  # beyond which a figure's text is too small at a phone's width


def png(axes: Any) -> bytes:
    """Return the figure that holds these axes, which is then closed."""
    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        warnings.filterwarnings("ignore", "constrained_layout")  # or one too long to fit
        if engine := figure.get_layout_engine():
            # Once and for all, or else `savefig` would draw the whole figure twice.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="png", dpi=110)
    plt.close(figure)
    return buffer.getvalue()


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _figure(caption: str, body: str) -> str:
    return (
        f'<figure><figcaption>{escape(caption)}</figcaption><div class="wide">{body}</div></figure>'
    )


def block(caption: str, content: Any) -> str:
    """Write a captioned table of numbers, or a figure from its axes or its PNG bytes."""
    if isinstance(content, pd.DataFrame):
        options = {"index": False, "border": 0, "classes": "numbers", "na_rep": ""}
        body = content.to_html(float_format=short_number, **options)
        return _figure(caption, body.replace("]:", "]:<wbr>"))  # an interaction's name may fold
    image = content if isinstance(content, bytes) else png(content)
    kind = "broad" if int.from_bytes(image[16:20]) > _BROAD_PIXELS else "narrow"
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    return _figure(caption, f'<img class="{kind}" alt="{escape(caption)}" src="{source}">')


def word_table(caption: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Write a table of words.

    Its cells wrap, and on a phone each row becomes a short list. Empty columns are left out.
    """
    kept = [k for k in range(len(headings)) if any(row[k] for row in rows)]

    def cells(row: Sequence[str]) -> str:
        return "".join(
            f'<td data-heading="{escape(headings[k])}">{escape(row[k])}</td>' for k in kept
        )

    head = "".join(f"<th>{escape(headings[k])}</th>" for k in kept)
    body = "".join(f"<tr>{cells(row)}</tr>" for row in rows)
    table = f'<table class="words"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return _figure(caption, table) if rows else ""


def folded(title: str, body: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{body}</details>"


def verbatim(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def box(kind: str, body: str) -> str:
    return f'<div class="box {kind}">{body}</div>'


def answer(heading: str, fine: bool, details: Sequence[str]) -> str:
    paragraphs = "".join(map(paragraph, details))
    return box("fine" if fine else "doubt", f"<p><b>{escape(heading)}</b></p>{paragraphs}")


def whole(title: str, sections: Mapping[str, Sequence[str]]) -> str:
    body = "".join(
        f"<h2>{escape(name)}</h2>{''.join(blocks)}" for name, blocks in sections.items() if blocks
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body><h1>{escape(title)}</h1>{body}</body></html>\n"
    )
