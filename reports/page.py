"""The report: one HTML page that works offline, beside its figures and tables."""

from __future__ import annotations

from pathlib import Path

import jinja2

from reports import store
from reports.listing import cells_table
from reports.records import load

__all__ = ["write_report"]


def write_report(folder: Path | str) -> Path:
    """Draw everything that the folder's rows allow into `folder/report`, and return the page."""
    experiments = load(store.read(folder))
    out = Path(folder) / "report"
    out.mkdir(exist_ok=True)
    tables = [t for name, records in experiments.items() for t in cells_table(name, records)]
    for table in tables:
        table.save(out)
    template = jinja2.Template(
        "<ul>{% for t in tables %}<li><a href='{{ t.name }}.csv'>{{ t.name }}</a>{% endfor %}</ul>",
        autoescape=True,
    )
    (out / "index.html").write_text(template.render(tables=tables), encoding="utf-8")
    return out / "index.html"
