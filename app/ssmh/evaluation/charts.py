"""Line charts as inline SVG, coloured by the page's style sheet."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape

WIDTH, HEIGHT = 340, 240  # The picture's size and the edges of its plot, in SVG units.
LEFT, RIGHT, TOP, BOTTOM = 46, 322, 10, 198
COLOURS = 9  # The classes c0 to c8 in report.css.


@dataclass(frozen=True)
class Point:
    """A value, with the half-height of its error bar."""

    x: float
    y: float
    spread: float = 0


@dataclass(frozen=True)
class Line:
    """One series. `colour` is its position in the legend."""

    name: str
    colour: int
    points: Sequence[Point]
    dashed: bool = False


@dataclass(frozen=True)
class Axes:
    """The x axis spans its ticks, and the y axis runs from 0 to `top`."""

    x_name: str
    x_ticks: Mapping[float, str]
    y_name: str
    markers: bool = True
    top: float = 1

    def x(self, value: float) -> float:
        """The SVG coordinate of a value on the x axis."""
        low, high = min(self.x_ticks), max(self.x_ticks)
        inset = 14 * self.markers
        share = (value - low) / (high - low) if high > low else 0.5
        return round(LEFT + inset + share * (RIGHT - LEFT - 2 * inset), 1)

    def y(self, value: float) -> float:
        """The SVG coordinate of a value on the y axis, clipped to the plot."""
        return round(BOTTOM - min(max(value / self.top, 0), 1) * (BOTTOM - TOP), 1)


def line_chart(title: str, axes: Axes, lines: Sequence[Line], chance: float) -> str:
    """The lines and the chance level, on a y axis that ends at the first round step above them."""
    highest = max(chance, *(point.y + point.spread for line in lines for point in line.points))
    step = _step(highest)
    axes = replace(axes, top=min(max(math.ceil(highest / step), 1) * step, 1))
    level = axes.y(chance)
    parts = [
        *_frame(axes),
        f'<path class="chance" d="M{LEFT} {level}H{RIGHT}">'
        f"<title>chance: {chance:.3f}</title></path>",
        *(_line(line, axes) for line in lines),
    ]
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{''.join(parts)}</svg></figure>"
    )


def legend(names: Sequence[str]) -> str:
    """An HTML list that explains the series' colours and the styles of line."""
    keys = [(f"line c{index % COLOURS}", name) for index, name in enumerate(names)]
    keys += [("line", "by score"), ("line dashed", "by Hamming distance"), ("chance", "chance")]
    entries = (
        f'<li><svg viewBox="0 0 26 8"><path class="{style}" d="M0 4H26"/></svg>{escape(name)}</li>'
        for style, name in keys
    )
    return f'<ul class="legend">{"".join(entries)}</ul>'


def _step(highest: float) -> float:
    return next((step for step in (0.02, 0.05, 0.1) if highest <= 5.001 * step), 0.2)


def _frame(axes: Axes) -> Iterator[str]:
    step = _step(axes.top)
    for tick in range(round(axes.top / step) + 1):
        y = axes.y(tick * step)
        yield f'<path class="grid" d="M{LEFT} {y}H{RIGHT}"/>'
        yield f'<text x="{LEFT - 6}" y="{y + 4}" text-anchor="end">{tick * step:g}</text>'
    free_from = 0.0
    for value, name in sorted(axes.x_ticks.items()):
        if (x := axes.x(value)) >= free_from:
            yield f'<text x="{x}" y="{BOTTOM + 16}">{escape(name)}</text>'
            free_from = x + 28
    yield f'<text x="{(LEFT + RIGHT) / 2}" y="{HEIGHT - 6}">{escape(axes.x_name)}</text>'
    middle = (TOP + BOTTOM) / 2
    yield f'<text transform="translate(11 {middle}) rotate(-90)">{escape(axes.y_name)}</text>'


def _line(line: Line, axes: Axes) -> str:
    path = " ".join(f"{axes.x(point.x)},{axes.y(point.y)}" for point in line.points)
    style = "line dashed" if line.dashed else "line"
    parts = [f'<polyline class="{style}" points="{path}"><title>{escape(line.name)}</title>']
    parts.append("</polyline>")
    for point in line.points if axes.markers else ():
        x, low, high = axes.x(point.x), point.y - point.spread, point.y + point.spread
        parts.append(
            f'<path class="bar" d="M{x} {axes.y(low)}V{axes.y(high)}"/>'
            f'<circle class="{"hollow" if line.dashed else "full"}" cx="{x}" '
            f'cy="{axes.y(point.y)}" r="2.8"><title>{escape(line.name)}: {point.y:.3f}</title>'
            "</circle>"
        )
    return f'<g class="c{line.colour % COLOURS}">{"".join(parts)}</g>'
