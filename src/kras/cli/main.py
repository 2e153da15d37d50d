"""The `kras` command."""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import kras
from kras import progress
from kras.cli import (
    certificates,
    contracts,
    grids,
    modes,
    outages,
    proofs,
    ranges,
    regions,
    screening,
    searches,
    simulation,
    tuning,
)
from kras.cli.terminal import ProgressBars, ProgressLines, printable, show_warning
from kras.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for group in (
    searches,
    outages,
    ranges,
    screening,
    contracts,
    modes,
    tuning,
    certificates,
    regions,
    proofs,
    simulation,
    grids,
):
    for command in group.COMMANDS:
        app.command(command.__name__.removeprefix("load_"))(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"kras {kras.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Stability certificates for power systems. Start with: kras run ieee39 -o out

    Exit status: 0 done, 1 not certified or not proved, 2 bad input.
    """


def invoke(arguments: list[str] | None = None) -> int:
    """Runs one command in this process, and returns its exit status."""
    token = progress.display.set(ProgressBars() if sys.stderr.isatty() else ProgressLines())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            app(arguments, prog_name="kras")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        print("kras:", "\n  ".join(map(printable, str(error).split("\n  "))), file=sys.stderr)
    except MemoryError:
        print("kras: this input needs more memory than the machine has", file=sys.stderr)
    finally:
        progress.display.reset(token)
    return 2


def main() -> None:
    """The entry point. It tunes the process for a single command, and then exits."""
    from kras_kernels.cache import cache_folder

    if folder := cache_folder():  # JAX reads these when it is first imported
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "xla"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    status = invoke()
    gc.freeze()  # nor is any worth collecting at the exit
    sys.exit(status)
