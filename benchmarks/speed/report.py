"""The results of `engine`, by size, as tables and a chart."""

from pathlib import Path

import numpy as np

from benchmarks.markdown import figure, table
from benchmarks.speed.recall import shown
from benchmarks.speed.stores import Json

TIMED = ("words", "sentences")
AGAIN, AFTER_WRITE = "ssmh, asked again", "ssmh, after a write"
TARGET = 0.95
"""A peer is timed at its quickest setting with this recall, or else at its best recall."""


def tables(results: dict[int, Json]) -> dict[str, str]:
    return {
        "recall": _recall(results),
        "filters": _filters(results),
        "times": _times(results),
        "bytes": _bytes(results),
        "rates": _rates(results[max(results)]["rates"]),
    }


def _sizes(results: dict[int, Json]) -> list[str]:
    return [f"{size:,} items" for size in results]


def _recall(results: dict[int, Json]) -> str:
    """Each kind without a filter, and then all kinds together under each filter."""
    last, recalls = results[max(results)], [each["recall"] for each in results.values()]
    plain, *filters = last["recall"][TIMED[0]]
    rows = [
        [kind, *(shown(each[kind][plain]) for each in recalls), f"{new:.0%}"]
        for kind, new in last["new"].items()
    ]
    for name in filters:
        pooled = ([query for kind in each.values() for query in kind[name]] for each in recalls)
        rows.append([f"all kinds, filtered to {name}", *map(shown, pooled), ""])
    return table(["recall at 10 / 100", *_sizes(results), "true hits among the newest"], rows)


def _filters(results: dict[int, Json]) -> str:
    recalls = results[max(results)]["recall"]
    rows = ([kind, *map(shown, each.values())] for kind, each in recalls.items())
    return table([f"recall at 10 / 100, {max(results):,} items", *recalls[TIMED[0]]], rows)


def _point(result: Json, kind: str, rival: str) -> tuple[float, float]:
    """A rival's milliseconds and its recall at 10."""
    own = np.mean(result["recall"][kind]["no filter"], axis=0)[0]
    return result["times"][kind][rival], result["chosen"][kind].get(rival, [own])[0]


def _times(results: dict[int, Json]) -> str:
    def cell(took: float, share: float) -> str:
        return f"{took:.2f} ms ({figure(share)})"

    rows = (
        [kind, rival, *(cell(*_point(each, kind, rival)) for each in results.values())]
        for kind, rivals in results[max(results)]["times"].items()
        for rival in rivals
    )
    return table(["query", "a whole HTTP search (its recall at 10)", *_sizes(results)], rows)


def _bytes(results: dict[int, Json]) -> str:
    measures = {
        "bytes on disk for an item, beyond its features": lambda r: f"{r['disk']:,.0f}",
        "of those, in search files": lambda r: f"{r['index']:,.0f}",
        "of those, in the FAISS files that searches scan": lambda r: f"{r['scanned']:,.0f}",
        "the process's memory, held": lambda r: f"{r['held'] / 1e6:,.0f} MB",
        "the process's memory, mapped": lambda r: f"{r['mapped'] / 1e6:,.0f} MB",
        "written by compaction, over the search files' size": lambda r: f"{r['rewritten']:.1f}x",
        "items loaded in a second, with compaction": lambda r: f"{r['loading']:,.0f}",
    }
    rows = ([name, *map(of, results.values())] for name, of in measures.items())
    return table(["", *_sizes(results)], rows)


def _rates(rates: dict[str, int]) -> str:
    rows = ([form, f"{n:,}", f"{n / rates['JSON lists']:.2f}x"] for form, n in rates.items())
    return table(["features sent as", "items indexed in a second", "ratio"], rows)


def draw(results: dict[int, Json], path: Path) -> None:
    """Recall against time. A peer's line joins the settings that no other of its own beats."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    chart = Figure((max(3.6 * len(results), 6), 6), layout="constrained")
    panels = chart.subplots(len(TIMED), len(results), sharex="col", sharey=True, squeeze=False)
    for kind, row in zip(TIMED, panels, strict=True):
        for (size, result), panel in zip(results.items(), row, strict=True):
            for title, points in result["curves"][kind].items():
                shares, times = np.array(sorted((p[:2] for p in points), key=lambda p: p[1])).T
                best = shares > np.maximum.accumulate([-1, *shares[:-1]])
                panel.plot(times[best], shares[best], ".-", label=title)
            for rival, face in ((AGAIN, "white"), (AFTER_WRITE, "black")):
                point = _point(result, kind, rival)
                panel.plot(*point, "kD", markerfacecolor=face, label=rival)
            panel.axhline(TARGET, color="grey", linewidth=0.8, linestyle=":")
            panel.set(title=f"{kind}, {size:,} items", xscale="log")
            panel.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
            panel.xaxis.set_major_formatter("{x:g}")
        row[0].set_ylabel("recall at 10")
    for panel in panels[-1]:
        panel.set_xlabel("a whole HTTP search, ms")
    legend = panels[0, 0].get_legend_handles_labels()
    chart.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    chart.savefig(path, dpi=130)
