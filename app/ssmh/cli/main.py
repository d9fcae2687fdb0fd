"""The command's entry point, where a user's mistake becomes one message and exit status 2."""

import gc
import io
import sys
from typing import Annotated

from typer import Exit, Option

from ssmh import __version__
from ssmh.cli import backup, collections, evaluate, index, inspect, items, models, search, serve
from ssmh.cli.console import note
from ssmh.cli.migrate import migrate
from ssmh.cli.options import Commands
from ssmh.errors import SSMHError
from ssmh.files import explain

app = Commands(
    help="Cross-modal search from few labels. Try `ssmh demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    serve.demo,
    inspect.inspect,
    models.train,
    index.index,
    index.sync,
    serve.serve,
    search.search,
    items.count,
    items.update,
    items.rename_tag,
    evaluate.evaluate,
    items.export,
    backup.backup,
    backup.restore,
    migrate,
):
    app.command()(command)
app.add_typer(items.trash_app, name="trash")
app.add_typer(models.app, name="models")
app.add_typer(collections.app, name="collections")
app.add_typer(collections.keys_app, name="keys")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ssmh {__version__}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command that the process's arguments name."""
    gc.set_threshold(20_000)  # At the default of 700, collecting takes a fifth of a start.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Some terminals lack emoji.
    try:
        app()
    except (SSMHError, OSError) as error:
        note(f"error: {explain(error) if isinstance(error, OSError) else error}")
        sys.exit(2)
