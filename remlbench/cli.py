"""The command line. Nothing numerical is imported here, so that `--help` answers at once."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer

from remlbench.model.errors import InputError, InputWarning

COMMANDS = ("run", "fit", "simulate", "check", "audit", "report", "list")
BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Plain help is quicker to print, and markup would swallow TOML's [table] names.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in COMMANDS:
    app.command(_name)(import_module(f"remlbench.commands.{_name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"remlbench {version('remlbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """A testbed for methods that estimate genetic (co)variances."""


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each different InputWarning once, as one line with no file name or source code."""
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *args, **kwargs)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return BAD_INPUT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if arguments is None:
        atexit.register(gc.freeze)  # or Python would spend up to a second on garbage as it ends
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks θ or Δ must not cost the user a finished fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings():
            app(arguments, prog_name="remlbench")
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        # A full disk or a forbidden folder is the user's to mend, and no bug of ours.
        place = f"{error.filename}: " if error.filename else ""
        return _refuse(f"{place}{error.strerror or error}")
    except SystemExit as stop:
        if not isinstance(stop.code, int | None):
            raise
        return stop.code or 0
    return 0
