"""The table that papers on hashing print: MAP for each method and code length."""

import csv
import io
import re
from collections.abc import Sequence

from ssmh.evaluation.experiment import Result, average_directions
from ssmh.evaluation.summary import TextTable, percent, pivot

_NAMING = 3  # The columns before the figures.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def by_code_lengths(results: Sequence[Result]) -> TextTable:
    """A row for each direction, share of labels and method. The results are of one protocol.

    Hits are ranked by Hamming distance, so a method without codes is left out.
    """
    shown = [result for result in average_directions(results) if result.cell.ranking == "hamming"]
    lengths = sorted({result.setting.bits for result in shown})
    tasks = list(dict.fromkeys(result.cell for result in shown))
    entries = []
    for result in sorted(shown, key=lambda each: (tasks.index(each.cell), each.setting.labeled)):
        cell, setting = result.cell, result.setting
        names = f"{cell.query} to {cell.target}", percent(setting.labeled), setting.cited_as
        entries.append((names, {f"{setting.bits} bits": f"{result.mean.map:.3f}"}))
    return pivot(["task", "labeled", "method"], [f"{bits} bits" for bits in lengths], entries)


def as_csv(table: TextTable) -> str:
    """Write the table as CSV. A modality's name cannot become a spreadsheet's formula."""
    text, (header, rows) = io.StringIO(), table
    safe = ([re.sub(r"^(?=[=+@\t\r-])", "'", task), *rest] for task, *rest in rows)
    csv.writer(text, lineterminator="\n").writerows([header, *safe])
    return text.getvalue()


def as_latex(table: TextTable) -> str:
    """Write the table for the package booktabs, with the best of each comparison in bold."""
    header, rows = table
    lines = [rf"\begin{{tabular}}{{{'l' * _NAMING}{'r' * (len(header) - _NAMING)}}}", r"\toprule"]
    lines.append(" & ".join(header) + r" \\")
    for block in dict.fromkeys((row[0], row[1]) for row in rows):
        rivals = [row for row in rows if (row[0], row[1]) == block]
        best = [max(column) for column in zip(*rivals, strict=True)][_NAMING:]
        lines.append(r"\midrule")
        for row in rivals:
            pairs = zip(row[_NAMING:], best, strict=True)
            figures = (
                rf"\textbf{{{own}}}" if own == top and rivals[1:] else own for own, top in pairs
            )
            lines.append(" & ".join([*map(_escaped, row[:_NAMING]), *figures]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    return re.sub(r"[\\~^&%$#_{}]", lambda found: _LATEX.get(found[0], f"\\{found[0]}"), text)
