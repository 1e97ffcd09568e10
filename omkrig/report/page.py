"""The report: one HTML file that needs nothing else."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from omkrig.report import verdicts
from omkrig.report.inspection import Inspection
from omkrig.report.summary import headline
from omkrig.report.tables import (
    accuracy_table,
    cost_table,
    failure_table,
    field_table,
    result_tables,
)
from omkrig.report.wording import Table
from omkrig.study.reading import JournalSource

NO_PLOTS = "It has no plots, because they need matplotlib: install omkrig's `plot` extra."

# The browser itself then refuses any script, and any request to the network.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff;
       max-width: 60rem; margin: 0 auto; padding: 1rem 1.5rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: 0; }
h2 { margin: 2.5rem 0 0.3rem; padding-top: 0.8rem; border-top: 2px solid #d5dae0; }
h3 { font-size: 1rem; margin: 1.4rem 0 0.3rem; }
nav { background: #f2f5f8; padding: 0.3rem 1rem; }
nav p { margin: 0.4rem 0; }
a { color: #0b5c99; }
.answer { font-size: 1.15rem; font-weight: 600; margin: 0; }
.quiet, figcaption { color: #555e68; font-size: 0.9rem; }
.scroll { max-height: 32rem; overflow: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { text-align: left; padding: 0.15rem 1.4rem 0.15rem 0; border-bottom: 1px solid #e3e7eb; }
figure { margin: 0; }
img { max-width: 100%; }
"""


def write_report(journal: JournalSource, path: str | os.PathLike[str]) -> Path:
    """Write the report of a study, given as its journal's path or its outcome. Returns `path`."""
    study, path = Inspection(journal), Path(path).expanduser()
    # A glyph that matplotlib's font lacks is no fault: the browser draws the text in its own.
    with threadpool_limits(1, "blas"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page = "\n".join(_page(study))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8", errors="replace")
    return path


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def _page(study: Inspection) -> Iterator[str]:
    budget = verdicts.more_budget(study)
    checks = [accuracy_table(study), field_table(study), failure_table(study)]
    sections = {
        "result": (verdicts.result(study), result_tables(study)),
        "trust": (verdicts.trust(study, budget), checks),
        "budget": (budget, [cost_table(study)]),
    }
    title = escape(headline(study))
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<link rel="icon" href="data:,">\n<title>{title}</title>\n<style>{_STYLE}</style>'
    yield f"</head>\n<body>\n<h1>{title}</h1>"
    yield f'<p class="quiet">Journal: {escape(str(study.outcome.journal))}</p>\n<nav>'
    for key, (verdict, _) in sections.items():
        yield f'<p><a href="#{key}">{verdict.question}</a> {escape(verdict.answer)}</p>'
    yield "</nav>" if can_plot() else f'</nav>\n<p class="quiet">{escape(NO_PLOTS)}</p>'
    for key, (verdict, tables) in sections.items():
        yield f'<h2 id="{key}">{verdict.question}</h2>'
        yield f'<p class="answer">{escape(verdict.answer)}</p>'
        yield "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in verdict.reasons) + "</ul>"
        yield from (_table(table) for table in tables if table.rows)
        if can_plot():
            from omkrig.report.gallery import gallery

            yield from (_figure(*entry) for entry in gallery(study, key))
    yield "</body>\n</html>\n"


def _table(table: Table) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in table.header)
    rows = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.rows]
    body = "\n".join(f"<tr>{row}</tr>" for row in [head, *rows])
    return f'<h3>{escape(table.title)}</h3>\n<div class="scroll"><table>\n{body}\n</table></div>'


def _figure(title: str, caption: str, draw: Callable[[], Any]) -> str:
    from matplotlib import style

    # The user's own settings could ask for LaTeX, or for white text.
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "omkrig"}]):
        picture = io.BytesIO()
        draw().savefig(picture, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return (
        f'<h3>{escape(title)}</h3>\n<figure><img alt="{escape(title)}" src="{source}">\n'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
