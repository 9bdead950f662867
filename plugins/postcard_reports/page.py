"""A self-contained HTML page. All text enters it through `as_html`, which escapes it."""

from __future__ import annotations

import base64
import html
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from postcard_core.display.base import Block, Bullets, Facts, as_html
from postcard_core.serialise import encodable
from postcard_files.outputs import check_output
from postcard_files.writing import write_atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff }
body { max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: .5rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; border-bottom: 1px solid #bbb }
h4 { margin: 1rem 0 .2rem }
h2, h4 { break-after: avoid }
header p { font-size: 1.1rem; border-left: 4px solid #0072B2; padding: .2rem 0 .2rem .9rem }
section { overflow-x: auto }
p, li, .facts td { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1rem .2rem 0; vertical-align: top }
.grid { width: 100%; border-block: 1.5px solid #333 }
.grid td[style*="right"], .grid th:last-child { white-space: nowrap }
.grid th { min-width: 4.3em; border-bottom: 1px solid #333; vertical-align: bottom }
.facts th { font-weight: 600; min-width: 9rem }
img { max-width: 100%; display: block; margin: 1rem auto }
pre { font-size: .75rem; white-space: pre-wrap; overflow-wrap: anywhere }
img, .grid, tr { break-inside: avoid }
@page { margin: 18mm }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none }
  section { overflow: visible }
  details { display: none }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    def __init__(self, title: str, lead: Iterable[str]) -> None:
        self._title = html.escape(str(title))
        self._parts = [f"<header><h1>{self._title}</h1>{as_html(lead)}</header>"]

    def section(self, heading: str, *blocks: Block, figure: tuple[Figure, str] | None = None) -> None:
        """`figure` comes with the text that stands for it."""
        image = _image(*figure) if figure else ""
        self._parts.append(f"<section><h2>{html.escape(heading)}</h2>{as_html(blocks)}{image}</section>")

    def notes(self, notes: Sequence[str]) -> None:
        self.section("Notes", Bullets("", notes) if notes else "There are none.")

    def provenance(self, facts: Mapping[str, str], record: Mapping[str, Any]) -> None:
        self.section("Provenance", Facts({str(name): str(text) for name, text in facts.items()}))
        whole = html.escape(json.dumps(record, indent=1, ensure_ascii=False))
        self._parts.append(f"<details><summary>The full record, as JSON</summary><pre>{whole}</pre></details>")

    def publish(self, path: str | os.PathLike[str] | None) -> str:
        body = "\n".join(self._parts)
        page = encodable(
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f'<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n<body>{body}</body></html>\n"
        )
        if path is not None:
            check_output(path, "report")
            write_atomic(path, page)
        return page


def _image(figure: Figure, description: str) -> str:
    from postcard_reports.figures import Plot

    note = figure.lettering_note() if isinstance(figure, Plot) else ""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    width = round(85 * figure.get_figwidth())
    image = f'<img width="{width}" alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
    return image + as_html([note] if note else [])
