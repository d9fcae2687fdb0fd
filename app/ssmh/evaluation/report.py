"""An experiment as one HTML page, with no script and nothing to fetch."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from html import escape
from importlib.resources import files

from ssmh.evaluation.charts import Axes, Line, Point, legend, line_chart
from ssmh.evaluation.experiment import Plan, Result, Setting, condense
from ssmh.evaluation.splitting import Split
from ssmh.evaluation.summary import as_table, describe, percent

PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Retrieval quality: {name}</title>
<style>{style}</style>
<h1>Retrieval quality: {name}</h1>
<p>{description}</p>
<p>MAP is mean average precision over the whole ranking, averaged over all orders of each tie.
A hit is relevant if it shares a label with the query. {seeds}
Where the score does not depend on the number of bits, its lines coincide.</p>
<dl>
<dt>paired<dd>searches the collection, encoded from all modalities and the visible labels
<dt>encoded<dd>searches the collection, encoded from the target modality alone
<dt>unseen<dd>searches the other test items, encoded from the target modality alone
</dl>
{sections}
<h2>All figures</h2>
<div class="scroll"><table>{table}</table></div>
</html>
"""


def as_html(results: Sequence[Result], split: Split, plan: Plan, name: str) -> str:
    shown = condense(results)
    header, rows = as_table(results, plan.k)
    sections = [
        section
        for solver in plan.solvers
        for section in _sections([r for r in shown if r.setting.solver == solver], solver)
    ]
    return PAGE.format(
        name=escape(name),
        style=files(__package__).joinpath("report.css").read_text("utf-8"),
        description=escape(describe(split)),
        seeds=f"Figures are means over {plan.seeds} seeds, and bars span one standard deviation."
        if plan.seeds > 1
        else "Figures are from one seed.",
        sections="\n".join(sections),
        table="\n".join([_row("th", header), *(_row("td", row) for row in rows)]),
    )


def _sections(results: Sequence[Result], solver: str) -> Iterator[str]:
    shares = sorted({result.setting.labeled for result in results})
    lengths = sorted({result.setting.bits for result in results})

    def point(x: float, result: Result) -> list[Point]:
        return [Point(x, result.mean.map, result.spread or 0)]

    yield f"<h2>MAP against labels ({escape(solver)})</h2>"
    yield _charts(
        results,
        Axes("labelled training items", {share: percent(share) for share in shares}, "MAP"),
        lambda setting: f"{setting.bits} bits",
        lambda result: point(result.setting.labeled, result),
    )
    yield f"<h2>MAP against bits ({escape(solver)})</h2>"
    yield _charts(
        results,
        Axes("bits", {math.log2(bits): str(bits) for bits in lengths}, "MAP"),
        _share_name,
        lambda result: point(math.log2(result.setting.bits), result),
    )
    longest = [result for result in results if result.setting.bits == lengths[-1]]
    yield f"<h2>Precision and recall ({escape(solver)}, {lengths[-1]} bits)</h2>"
    yield _charts(
        longest,
        Axes(
            "recall", {tick / 5: f"{tick / 5:g}" for tick in range(6)}, "precision", markers=False
        ),
        _share_name,
        lambda result: list(map(Point, result.mean.recall, result.mean.precision)),
    )


def _charts(
    results: Sequence[Result],
    axes: Axes,
    series: Callable[[Setting], str],
    points: Callable[[Result], list[Point]],
) -> str:
    """A chart for each direction and protocol, with a line for each series and ranking."""
    panels: dict[str, defaultdict[tuple[str, str], list[Point]]] = {}
    chances = {}
    for result in sorted(results, key=lambda result: (result.cell.query, result.setting)):
        protocol, query, target, ranking = result.cell
        title = f"{query} → {target}, {protocol}"
        lines = panels.setdefault(title, defaultdict(list))
        lines[series(result.setting), ranking] += points(result)
        # A random order has, at every depth, the precision of the whole ranking.
        chances[title] = result.mean.chance if axes.y_name == "MAP" else result.mean.precision[-1]

    names = list(dict.fromkeys(map(series, sorted(result.setting for result in results))))
    figures = (
        line_chart(
            title,
            axes,
            [
                Line(f"{name}, by {ranking}", names.index(name), along, ranking == "hamming")
                for (name, ranking), along in lines.items()
            ],
            chances[title],
        )
        for title, lines in panels.items()
    )
    return f'{legend(names)}<div class="charts">{"".join(figures)}</div>'


def _share_name(setting: Setting) -> str:
    return f"{percent(setting.labeled)} labelled"


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
