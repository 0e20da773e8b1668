"""A table as HTML, Markdown and LaTeX. In each, a label stays the text that it is."""

import html
import re
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
_ROWS_A_PAGE = 45


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2f}"
    return "-" if value is None else " ".join(str(value).split())


def right_aligned(table: pl.DataFrame) -> list[bool]:
    return [dtype != pl.String for dtype in table.dtypes]


def as_html(table: pl.DataFrame) -> str:
    kinds = [
        ' class="number"' if right else ' class="prose"' * any(len(t or "") > 40 for t in column)
        for column, right in zip(table, right_aligned(table), strict=True)
    ]

    def line(cells: list[str], tag: str, first_of_group: bool = False) -> str:
        inner = "".join(f"<{tag}{k}>{c}</{tag}>" for c, k in zip(cells, kinds, strict=True))
        return ('<tr class="group">' if first_of_group else "<tr>") + inner + "</tr>"

    head, *rows = _escaped(table, html.escape)
    body = (line(row, "td", i == 0 or row[0] != rows[i - 1][0]) for i, row in enumerate(rows))
    lines = ["<table><thead>", line(head, "th"), "</thead><tbody>", *body, "</tbody></table>"]
    return '<div class="scroll">' + "\n".join(lines) + "</div>"


def as_markdown(table: pl.DataFrame, note: str) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", text)

    head, *rows = _escaped(table, escape)
    rule = ["--:" if right else "---" for right in right_aligned(table)]
    lines = [f"| {' | '.join(cells)} |" for cells in (head, rule, *rows)]
    return "\n".join([*lines, "", escape(note)]).strip() + "\n"


def as_latex(table: pl.DataFrame, note: str) -> str:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    head, *rows = (" & ".join(cells) + r" \\" for cells in _escaped(table, escape))
    columns = "".join("r" if right else "l" for right in right_aligned(table))
    long = len(rows) > _ROWS_A_PAGE
    kind = "longtable" if long else "tabular"
    lines = [
        r"% Needs \usepackage{booktabs" + ",longtable" * long + "}.",
        *([f"% {escape(as_text(note))}"] if note else []),
        rf"\begin{{{kind}}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule" + r" \endhead" * long,
        *rows,
        r"\bottomrule",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(table: pl.DataFrame, escape: Callable[[str], str]) -> Iterator[list[str]]:
    for row in (table.columns, *table.iter_rows()):
        yield [escape(as_text(value)) for value in row]
