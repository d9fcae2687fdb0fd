"""Tables for docs/quality.md, which holds each between `<!-- name -->` and `<!-- /name -->`."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "quality.md"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def figure(value: float, sign: str = "") -> str:
    """Three decimals with no leading zero, as retrieval papers print them."""
    return f"{round(value, 3) + 0.0:{sign}.3f}".replace("0.", ".", 1)


def publish(name: str, text: str, *, write: bool) -> None:
    print(f"<!-- {name} -->\n{text}\n<!-- /{name} -->\n", flush=True)
    if write:
        before, opening, rest = PAGE.read_text("utf-8").partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if not closing:
            sys.exit(f"{PAGE} has no pair of markers for {name}.")
        PAGE.write_text(f"{before}{opening}\n{text}\n{closing}{after}", "utf-8")
