"""Tables for the docs, which hold each between `<!-- name -->` and `<!-- /name -->`."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def figure(value: float, sign: str = "") -> str:
    """Three decimals with no leading zero, as retrieval papers print them."""
    return f"{round(value, 3) + 0.0:{sign}.3f}".replace("0.", ".", 1)


def publish(page: str, name: str, text: str, *, write: bool) -> None:
    print(f"<!-- {name} -->\n{text}\n<!-- /{name} -->\n", flush=True)
    if write:
        path = DOCS / page
        before, opening, rest = path.read_text("utf-8").partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if not closing:
            sys.exit(f"{path} has no pair of markers for {name}.")
        path.write_text(f"{before}{opening}\n{text}\n{closing}{after}", "utf-8")
