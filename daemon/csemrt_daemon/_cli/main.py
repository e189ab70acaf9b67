"""The ``csemrt`` command: gathers the verbs, and turns a user's mistake into one line."""

import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from csemrt import CsemrtError, __version__
from csemrt_daemon._cli import verbs
from csemrt_daemon._cli.verbs.tx import off_at_once


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"csemrt {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Live transfer functions for marine controlled-source electromagnetics."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for verb in pkgutil.iter_modules(verbs.__path__):
        import_module(f"{verbs.__name__}.{verb.name}").register(app)
    return app


def main() -> None:
    # Our matrices are small: BLAS threads would only spin on the cores that the store needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if not off_at_once(sys.argv[1:]):
            build_app()(prog_name="csemrt")
    except CsemrtError as error:
        sys.exit(f"csemrt: {error}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"csemrt: {where}{error.strerror or error}")
