"""An experiment as one HTML page, with no script and nothing to fetch."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from operator import attrgetter

from ssmh.evaluation import summary
from ssmh.evaluation.charts import Axes, Line, Point, legend, line_chart
from ssmh.evaluation.experiment import OWN, Grid, Result, Setting, average_directions
from ssmh.evaluation.splitting import Split
from ssmh.evaluation.summary import TextTable, percent

Series = Callable[[Setting], str]

PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Retrieval quality: {name}</title>
<style>{style}</style>
<h1>Retrieval quality: {name}</h1>
<p>{description} {seeds}</p>
{sections}
</html>
"""
CLASSES = """<p>MAP is mean average precision over the whole ranking, averaged over all orders of
each tie. A hit is relevant if it shares a label with the query.
Where the score does not depend on the number of bits, its lines coincide.</p>"""
PROTOCOLS = {
    "paired": "searches the collection, encoded from all modalities and the visible labels",
    "encoded": "searches the collection, encoded from the target modality alone",
    "unseen": "searches the other test items, encoded from the target modality alone",
}
WORDS = """<h2>Word search</h2>
<p>The test items' tags and captions search for their pictures, which are encoded without them.
A tag finds the pictures that have it, and a caption its own. The baseline kernel-ridge is exact
regression from pictures to words, with no codes and no index.</p>"""
LABELS, BITS, RECALL = "labelled training items", "bits", "recall"
"""What a chart's x axis can show. Against recall it shows precision, and otherwise MAP."""


def as_html(results: Sequence[Result], split: Split, grid: Grid, name: str) -> str:
    """Render the charts and tables as a complete page. `name` is the data's, for the title."""
    sections = [f'<p class="warning">{escape(each)}</p>' for each in summary.warnings(split, grid)]
    if shown := average_directions(results):
        sections += [CLASSES, _definitions(PROTOCOLS)]
    if described := summary.notes(grid):
        sections += ["<h2>The other methods</h2>", _definitions(described)]
    if any(result.setting.method != OWN for result in shown):
        sections += _comparison(shown)
    for solver in grid.solvers:
        if own := [result for result in shown if result.setting.solver == solver]:
            sections += _sections(own, solver)
    if not all(result.by_classes for result in results):
        sections += [WORDS, _table(summary.words_table(results, split))]
    if shown:
        sections += ["<h2>All figures by classes</h2>", _table(summary.as_table(results, grid.k))]
    return PAGE.format(
        name=escape(name),
        style=files(__package__).joinpath("report.css").read_text("utf-8"),
        description=escape(summary.describe(split)),
        seeds=f"Figures are means over {grid.seeds} seeds, and bars span one standard deviation."
        if grid.seeds > 1
        else "Figures are from one seed.",
        sections="\n".join(sections),
    )


def _comparison(results: Sequence[Result]) -> Iterator[str]:
    """Charts with a line for each method by Hamming distance, and by score for ssmh.

    A method that makes no codes is drawn by its score too.
    """
    coded = {result.setting.solver for result in results if result.cell.ranking == "hamming"}
    results = [
        result
        for result in results
        if result.cell.ranking == "hamming"
        or result.setting.method == OWN
        or result.setting.solver not in coded
    ]
    titles = list(dict.fromkeys(result.setting.title for result in results))
    longest = max(result.setting.bits for result in results)
    at_longest = [result for result in results if result.setting.bits == longest]
    title = attrgetter("title")

    yield f"<h2>The methods: MAP against labels ({longest} bits)</h2>"
    yield _charts(at_longest, LABELS, title, titles)
    for share in sorted({result.setting.labeled for result in results}):
        chosen = [result for result in results if result.setting.labeled == share]
        if any(result.setting.bits != longest for result in chosen):
            yield f"<h2>The methods: MAP against bits ({percent(share)} labelled)</h2>"
            yield _charts(chosen, BITS, title, titles)
        shown = f"{percent(share)} labelled, {longest} bits"
        yield f"<h2>The methods: precision and recall ({shown})</h2>"
        yield _charts([r for r in chosen if r.setting.bits == longest], RECALL, title, titles)


def _sections(results: Sequence[Result], solver: str) -> Iterator[str]:
    longest = max(result.setting.bits for result in results)
    yield f"<h2>MAP against labels ({escape(solver)})</h2>"
    yield _charts(results, LABELS, lambda setting: f"{setting.bits} bits")
    yield f"<h2>MAP against bits ({escape(solver)})</h2>"
    yield _charts(results, BITS, _share_name)
    yield f"<h2>Precision and recall ({escape(solver)}, {longest} bits)</h2>"
    yield _charts([r for r in results if r.setting.bits == longest], RECALL, _share_name)


def _charts(
    results: Sequence[Result], against: str, series: Series, names: Sequence[str] = ()
) -> str:
    """A chart for each direction and protocol, with a line for each series and ranking.

    `names` fixes the series' colours, where several groups of charts must share them.
    """
    panels: dict[str, defaultdict[tuple[str, str], list[Point]]] = {}
    ticks = {tick / 5: f"{tick / 5:g}" for tick in range(6)} if against == RECALL else {}
    chance_levels = {}
    for result in sorted(results, key=lambda result: (result.cell.query, result.setting)):
        (protocol, query, target, ranking), mean = result.cell, result.mean
        title = f"{query} → {target}, {protocol}"
        line = panels.setdefault(title, defaultdict(list))[series(result.setting), ranking]
        if against == RECALL:
            line += map(Point, mean.recall, mean.precision)
            # A random order has, at every depth, the precision of the whole ranking.
            chance_levels[title] = mean.precision[-1]
        else:
            _, bits, share = result.setting
            x, tick = (math.log2(bits), str(bits)) if against == BITS else (share, percent(share))
            line.append(Point(x, mean.map, result.spread or 0))
            ticks[x], chance_levels[title] = tick, mean.chance

    axes = Axes(against, ticks, "precision" if against == RECALL else "MAP", against != RECALL)
    names = names or list(dict.fromkeys(map(series, sorted(result.setting for result in results))))
    figures = (
        line_chart(
            title,
            axes,
            [
                Line(f"{name}, by {ranking}", names.index(name), along, ranking == "hamming")
                for (name, ranking), along in lines.items()
            ],
            chance_levels[title],
        )
        for title, lines in panels.items()
    )
    return f'{legend(names)}<div class="charts">{"".join(figures)}</div>'


def _share_name(setting: Setting) -> str:
    return f"{percent(setting.labeled)} labelled"


def _definitions(terms: Mapping[str, str]) -> str:
    entries = (f"<dt>{escape(term)}<dd>{escape(text)}" for term, text in terms.items())
    return f"<dl>{''.join(entries)}</dl>"


def _table(table: TextTable) -> str:
    header, rows = table
    lines = "\n".join([_row("th", header), *(_row("td", row) for row in rows)])
    return f'<div class="scroll"><table>{lines}</table></div>'


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
