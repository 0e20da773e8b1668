"""The report: one HTML page that needs no other file, and its figures and tables beside it."""

import base64
import html
import io
import json
from pathlib import Path
from typing import Any

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from lipgo_jax._core.files import replacing, write_csv
from lipgo_jax._report import figures, formats, published, tables
from lipgo_jax._report.comparison import Comparison

_MOST_FIGURES = 4  # of one kind, for one method
_ROWS_IN_VIEW = 40
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
p { max-width: 50rem; }
nav a { margin-right: 1rem; }
a, summary { color: #0b5d96; cursor: pointer; }
img { display: block; max-width: 100%; margin: 1rem 0; }
pre, .scroll { overflow-x: auto; margin: 0.8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px;
        border-block: 2px solid #333; }
th, td { padding: 0.15rem 0.6rem; text-align: left; }
th { vertical-align: bottom; }
td:not(.prose) { white-space: nowrap; }
.prose { min-width: 16rem; }
.number { text-align: right; }
tr.group { border-top: 1px solid #ccc; }
tbody tr:hover { background: #f2f6fa; }
"""


def save_figure(figure: Figure, path: Path) -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse the default Type 3
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        figure.savefig(content, format=path.suffix[1:], dpi=150, metadata=undated)
    with replacing(path) as file:
        file.write(content.getbuffer())
    return content.getvalue()


class _Page:
    def __init__(self, folder: Path):
        self.folder = folder
        self.headings: list[str] = []
        self.body: list[str] = []

    def heading(self, title: str) -> None:
        self.body.append(f'<h2 id="section-{len(self.headings)}">{title}</h2>')
        self.headings.append(title)

    def text(self, text: str) -> None:
        self.body.append(f"<p>{html.escape(text)}</p>")

    def folded(self, summary: str, content: str) -> None:
        self.body.append(f"<details><summary>{html.escape(summary)}</summary>{content}</details>")

    def figure(self, name: str, figure: Figure) -> None:
        save_figure(figure, self.folder / f"{name}.pdf")
        png = base64.b64encode(save_figure(figure, self.folder / f"{name}.png")).decode()
        attributes = f'alt="{name}" width="{100 * figure.get_figwidth():.0f}"'
        self.body.append(f'<img {attributes} src="data:image/png;base64,{png}">')

    def table(
        self, name: str, table: pl.DataFrame, note: str = "", excerpt: pl.DataFrame | None = None
    ) -> None:
        """The files hold the whole table. The page shows the excerpt, and the whole on a click."""
        write_csv(table, self.folder / f"{name}.csv")
        for suffix, write in (("md", formats.as_markdown), ("tex", formats.as_latex)):
            with replacing(self.folder / f"{name}.{suffix}") as file:
                file.write(write(table, note).encode())
        self.body.append(formats.as_html(table if excerpt is None else excerpt))
        if excerpt is not None and len(excerpt) < len(table):
            self.folded(f"All {len(table):,} rows", formats.as_html(table))

    def html(self, title: str, summary: str) -> str:
        links = (f'<a href="#section-{i}">{name}</a>' for i, name in enumerate(self.headings))
        lines = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>",
            f"<h1>{html.escape(title)}</h1><p>{html.escape(summary)}</p>",
            f"<nav>{' '.join(links)}</nav>",
            *self.body,
            "</body></html>\n",
        ]
        return "\n".join(lines)


def write_report(rows: pl.DataFrame, records: list[dict[str, Any]], folder: Path) -> Path:
    """Write report.html and the folder report/ into `folder`. `records` describe its sweeps."""
    comparison, page = Comparison(rows), _Page(folder / "report")
    page.folder.mkdir(exist_ok=True)
    for section in (_classes, _characteristics, _profiles, _settings, _wins):
        section(page, comparison)
    _provenance(page, comparison, records)
    summary = (
        f"Searches: {len(rows):,}. Solver settings: {len(comparison.family_of):,}. Classes: "
        f"{len(comparison.entries):,}. The folder report/ holds each figure as PNG and PDF, and "
        "each table as CSV, Markdown and LaTeX."
    )
    with replacing(path := folder / "report.html") as file:
        file.write(page.html(f"Sweep report: {folder.resolve().name}", summary).encode())
    return path


def _classes(page: _Page, comparison: Comparison) -> None:
    table, rules = tables.class_table(comparison), tables.rule_table(comparison)
    notes = [tables.UNSOLVED]
    if "mean, unsolved at budget" in table.columns:
        notes.append("The second mean charges each unsolved problem its max_trials.")
    if "lowest published" in table.columns:
        notes.append(published.SOURCES)
    stated = [f"{classes}: solved when {rule}." for classes, rule in rules.iter_rows()]
    best = tables.best_rows(comparison, table) if len(table) > _ROWS_IN_VIEW else table
    page.heading("Classes")
    if len(best) < len(table):
        page.text("Each method's best setting on each class: most solved, then lowest mean.")
    page.table("classes", table, " ".join(notes + stated), best)
    page.text(" ".join(notes))
    page.table("rules", rules)


def _characteristics(page: _Page, comparison: Comparison) -> None:
    page.heading("Operational characteristics")
    page.text(
        "The share of a class that is solved within a number of trials. An unsolved problem never "
        "counts. Among many settings, each method's best over the classes shown is in colour."
    )
    for i, classes in enumerate(_limited(page, figures.pages(list(comparison.entries))), 1):
        page.figure(_numbered("characteristics", i), figures.characteristics(comparison, classes))


def _profiles(page: _Page, comparison: Comparison) -> None:
    page.heading("Profiles")
    page.text(
        "The data profile gives the share solved within a budget in units of N + 1 trials. The "
        "performance profile gives the share solved within a factor of the fewest trials that any "
        "of the solvers needed on the same problem."
    )
    for i, (classes, solvers) in enumerate(_limited(page, comparison.groups()), 1):
        count = len(comparison.costs(classes, solvers)[1])
        page.text(f"Problems that all solvers ran: {count:,}, of {'; '.join(classes)}.")
        if count:
            page.figure(_numbered("profiles", i), figures.profiles(comparison, classes, solvers))


def _settings(page: _Page, comparison: Comparison) -> None:
    swept = {family: names for family, names in comparison.axes.items() if names}
    if swept:
        page.heading("Trials against settings")
        page.text("A cross marks a setting that left problems unsolved, so its mean flatters it.")
    count = 0
    for family, names in swept.items():
        if rest := [n for n in names if n not in figures.swept_settings(comparison, family)]:
            page.text(f"{family}: each cell is at the best value of {', '.join(rest)}.")
        titles = dict.fromkeys(c["class"] for c in comparison.cells if c["family"] == family)
        for classes in _limited(page, figures.pages(list(titles))):
            count += 1
            figure = figures.against_settings(comparison, family, classes)
            page.figure(_numbered("settings", count), figure)


def _wins(page: _Page, comparison: Comparison) -> None:
    table = tables.win_table(comparison)
    if table.is_empty():
        return
    note = (
        "A solver wins a problem if it needs fewer trials, or is alone in solving it. Equal counts "
        "and problems that neither solves are ties, and count half in the share won. The 95% "
        f"interval is from {tables.RESAMPLES:,} bootstrap resamples of the problems; it does not "
        "allow for having picked the best of many settings."
    )
    page.heading("Paired wins")
    page.text(note)
    overall = table.filter(pl.col("class") == tables.ALL_CLASSES).head(15)
    page.table("wins", table, note, overall if len(table) > _ROWS_IN_VIEW else None)


def _provenance(page: _Page, comparison: Comparison, records: list[dict[str, Any]]) -> None:
    page.heading("Settings and versions")
    page.table("solvers", tables.settings_table(comparison))
    for record in records:
        versions = ", ".join(f"{name} {value}" for name, value in record["environment"].items())
        config = html.escape(json.dumps(record["config"], indent=1, ensure_ascii=False))
        page.folded(f"Sweep of {record['started'][:10]}: {versions}", f"<pre>{config}</pre>")


def _limited(page: _Page, groups: Any) -> list[Any]:
    listed = list(groups)
    if len(listed) > _MOST_FIGURES:
        page.text(f"Only the first {_MOST_FIGURES} of {len(listed)} figures are drawn.")
    return listed[:_MOST_FIGURES]


def _numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}-{number}"
