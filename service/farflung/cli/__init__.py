"""The commands. They only wire things together, and import the heavy parts when they run."""

import gc
import os
import sys
from collections.abc import Container
from importlib import import_module
from inspect import getdoc

import typer

from farflung import __version__
from farflung.cli.terminal import exit_status

COMMANDS = {
    "demo": "Stream cities through Kafka, and pick 25 that lie far apart.",
    "broker": "Run a single-node Apache Kafka on loopback, until Ctrl-C.",
    "serve": "Summarize a topic of points, and answer requests.",
    "publish": "Send a file's rows to the topic of points.",
    "query": "Ask a running service for its current selection.",
    "select": "Pick the k most different, or most representative, rows of a file.",
    "dedupe": "Remove the near-duplicates of a file, or its rows that repeat another file's.",
    "evaluate": "Score rows that you already have, against all the rows of a file.",
    "spark": "Pick k rows of Parquet files, on Spark.",
    "backup": "Save the latest checkpoints of a service in a folder.",
    "inspect": "Show the checkpoints in a state folder.",
    "compile": "Compile every kernel now, so that no later command waits.",
}
"""Each is the function of that name in the module of that name, whose docstring goes on from here in `--help`."""


def make_app(needed: Container[str] = COMMANDS) -> typer.Typer:
    """The commands that are not needed are only listed, since making their flags takes longer than most runs should."""
    app = typer.Typer(
        help="The k most different, or most representative, items of a stream, under category quotas.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(invoke_without_command=True)(_version)
    for name, summary in COMMANDS.items():
        if name in needed:
            from farflung.cli.options import StrictCommand, with_options

            command = getattr(import_module(f"farflung.cli.{name}"), name)
            app.command(help=f"{summary}\n\n{getdoc(command)}", cls=StrictCommand)(with_options(command))
        else:
            app.command(name, help=summary)(lambda: None)
    return app


def _version(version: bool = typer.Option(False, "--version", help="Show the version and exit.")) -> None:
    if version:
        print(f"farflung {__version__}")
        raise typer.Exit


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # blocks are too small to share out
    gc.set_threshold(1_000_000)  # imports and the compiler make that many objects, and nearly all stay in use
    app = make_app(COMMANDS if "_FARFLUNG_COMPLETE" in os.environ else sys.argv)
    try:
        sys.exit(exit_status(lambda: app(prog_name="farflung")))
    finally:
        gc.freeze()  # or the interpreter walks them all, several times, on its way out
