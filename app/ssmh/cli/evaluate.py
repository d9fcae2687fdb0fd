"""`ssmh evaluate`: the paper's experiment on any data set."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Option

from ssmh.cli import options
from ssmh.cli.console import (
    note,
    print_json,
    print_table,
    printable,
    report_problems,
    showing_progress,
)
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.files import write_atomically

if TYPE_CHECKING:
    from ssmh.index import Request
    from ssmh.items import Item, Worded
    from ssmh.models import Model

REPORT_NAME = "index.html"

T = TypeVar("T")


def evaluate(
    data: options.Data,
    bits: Annotated[str, Option(metavar="N,...", help="Code lengths.")] = "16,64",
    labeled: Annotated[
        str, Option(metavar="SHARE,...", help="Shares of the training labels that are visible.")
    ] = "0.1,0.5,0.9",
    solver: Annotated[
        str, Option(metavar="NAME,...", help="closed-form, paper, or both.")
    ] = "closed-form",
    seeds: Annotated[int, Option(min=1, max=1000, help="Repeats of each setting.")] = 3,
    queries: Annotated[
        str | None,
        Option(
            metavar="SHARE",
            help="Draw this share of the items as queries "
            "(default: the data's test split, or 0.1 if it has none).",
        ),
    ] = None,
    k: Annotated[int, Option("-k", min=1, help="The depth of precision@k and MAP@k.")] = 10,
    tag_weight: options.TagWeight = None,
    *,
    features: options.Features,
    as_json: options.AsJson = False,
    report: Annotated[
        Path | None, Option(metavar="DIR", help=f"Write charts to DIR/{REPORT_NAME}.")
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="NAME,...",
            help="ssmh, cvh, scm, cmssh (CMSSH-style), seph, mdbe, s3fh (S3FH-style), logistic, "
            "or all.",
        ),
    ] = "ssmh",
    curves: Annotated[bool, Option("--curves", help="Print precision against recall too.")] = False,
    table: Annotated[
        str | None, Option(help="text, csv or latex: print only MAP, as methods by code lengths.")
    ] = None,
    protocol: Annotated[
        str | None, Option(help="paired, encoded or unseen (default: all; with --table, encoded).")
    ] = None,
    reading: options.Reading,
) -> None:
    """Measure retrieval by classes and by words, beside other methods."""
    from ssmh.evaluation import PROTOCOLS, paper_table, summary
    from ssmh.evaluation.experiment import METHOD_NAMES, Grid, run_experiment
    from ssmh.evaluation.report import as_html
    from ssmh.evaluation.splitting import split_dataset
    from ssmh.settings import load_settings

    if table not in (None, "text", "csv", "latex") or (table and (as_json or curves)):
        raise InvalidInput(
            "wrong_setting",
            f"--table is {brief(table)}. Give text, csv or latex, without --json and --curves.",
        )
    protocol = protocol or (table and "encoded")
    named = _list("--method", method, str.lower, "ssmh,seph")
    methods = [each for name in named for each in (METHOD_NAMES if name == "all" else [name])]
    grid = Grid(
        solvers=_list("--solver", solver, str, "closed-form,paper"),
        bits=_list("--bits", bits, int, "16,64"),
        shares=_list("--labeled", labeled, _share, "0.1,0.9"),
        seeds=seeds,
        k=k,
        tag_weight=tag_weight,
        methods=list(dict.fromkeys(methods)),
        protocols=[protocol] if protocol else PROTOCOLS,
    )
    query_share = None if queries is None else _query_share(queries)
    chosen, dataset = features.options(), reading.read(data)
    if report is not None:
        _check_writable(report)

    with showing_progress() as progress:
        split = split_dataset(dataset, chosen, load_settings(), progress, query_share=query_share)
    report_problems(split.problems)
    grid = grid.suited_to(split)
    note(summary.describe(split))
    for title, text in summary.notes(grid).items():
        note(f"{title}: {text}")
    for text in summary.warnings(split, grid):
        note(f"warning: {text}")
    with showing_progress() as progress:
        results = run_experiment(split, grid, progress, None if table else _read_words)

    if as_json:
        print_json(summary.as_json(results, split, grid))
    elif table:
        runs = f"mean of {seeds} seeds" if seeds > 1 else "one seed"
        note(f"MAP by Hamming distance, protocol {protocol}, {runs}.")
        found = paper_table.by_code_lengths(results)
        if table == "text":
            print_table(*found)
        else:
            write = paper_table.as_csv if table == "csv" else paper_table.as_latex
            print(printable(write(found)), end="")
    else:
        tables = [summary.as_table(results, k), summary.words_table(results, split)]
        tables += [summary.curves_table(results)] if curves else []
        for place, shown in enumerate(each for each in tables if each[1]):
            print(end="\n" if place else "")
            print_table(*shown)
    if report is not None:
        page = as_html(results, split, grid, data.resolve().name)
        write_atomically(report / REPORT_NAME, page.encode(errors="replace"))
        note(f"Wrote {report / REPORT_NAME}")


def _read_words(
    model: "Model", items: Iterable["Item"], modality: str, queries: Sequence["Worded"]
) -> list["Request | None"]:
    """Have the service read the queries, over a collection that lasts only for this call."""
    from ssmh.service import Catalog
    from ssmh.service.editing import indexing
    from ssmh.settings import load_settings

    with tempfile.TemporaryDirectory(prefix="ssmh-evaluate-") as folder:
        places = {name: Path(folder, name) for name in ("data_dir", "model_store")}
        settings = load_settings().model_copy(update=places | {"milvus_uri": None})
        with Catalog(settings, model) as catalog:
            catalog.switch(model)
            indexing.upsert(catalog, items)
            readings = catalog.reader(model).read_many(modality, queries)
    return [None if isinstance(each, SSMHError) else each.request for each in readings]


def _list(flag: str, text: str, parse: Callable[[str], T], example: str) -> list[T]:
    try:
        return list(dict.fromkeys(parse(word.strip()) for word in text.strip(", ").split(",")))
    except ValueError:
        raise InvalidInput(
            "wrong_setting",
            f"{flag} is {brief(text)}, but takes values separated by commas, such as {example}.",
        ) from None


def _share(word: str) -> float:
    return float(word[:-1]) / 100 if word.endswith("%") else float(word)


def _query_share(text: str) -> float:
    with suppress(ValueError):
        if 0 < (share := _share(text.strip())) < 1:
            return share
    raise InvalidInput(
        "wrong_setting",
        f"--queries is {brief(text)}, but must be a share above 0 and below 1, such as 0.05 or 5%.",
    )


def _check_writable(folder: Path) -> None:
    """Refuse a folder for the report now, and not after the long run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InvalidInput(
            "not_writable",
            f"The report cannot be written in {folder} ({error.strerror}). "
            "Give --report a folder that you can write to.",
        ) from error
