"""Print tables. The docs hold some of them, each between `<!-- name -->` and `<!-- /name -->`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def figure(value: float, sign: str = "") -> str:
    """Three decimals with no leading zero, as retrieval papers print them."""
    return f"{round(value, 3) + 0.0:{sign}.3f}".replace("0.", ".", 1)


def publish(name: str, text: str, *, write: bool) -> None:
    """Print a table. With `write`, also replace it in whichever page of the docs holds it."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    print(f"{opening}\n{text}\n{closing}\n", flush=True)
    for page in DOCS.glob("*.md") if write else ():
        before, _, rest = page.read_text("utf-8").partition(opening)
        if closing in rest:
            after = rest.partition(closing)[2]
            page.write_text(f"{before}{opening}\n{text}\n{closing}{after}", "utf-8")
