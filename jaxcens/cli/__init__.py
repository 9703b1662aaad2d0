"""The `jaxcens` command: parsing and printing only. Each command imports JAX itself, so that help is instant."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from jaxcens.cli.cache import cache
from jaxcens.cli.common import tell
from jaxcens.cli.compare import compare
from jaxcens.cli.curve import curve
from jaxcens.cli.evaluate import evaluate
from jaxcens.cli.fit import fit
from jaxcens.cli.plan import plan
from jaxcens.cli.predict import predict
from jaxcens.cli.read import read
from jaxcens.cli.real_data import censor, side_by_side
from jaxcens.cli.repeated import Command
from jaxcens.cli.reproduce import reproduce
from jaxcens.cli.simulate import simulate
from jaxcens.cli.study import study
from jaxcens.support import progress
from jaxcens.support.errors import InputError, NoEstimateError
from jaxcens.support.tables import printable
from jaxcens.support.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    read,
    curve,
    fit,
    compare,
    side_by_side,
    evaluate,
    predict,
    plan,
    study,
    simulate,
    censor,
    reproduce,
    cache,
):
    app.command(cls=Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxcens {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Censored life tests: fit real data, and simulate millions of tests.

    \b
    Examples:
      jaxcens fit data.csv
      jaxcens study study.toml --out results.csv
      jaxcens simulate --dist "weibull(shape=2,scale=80)" --scheme "type2(n=20,r=12)"

    Exit status: 0 done, 2 bad input, 3 sound data that have no estimate.
    """


def main(args: list[str] | None = None) -> None:
    if args is None:
        # In a process of our own, spare it these costs at start-up, and a last sweep of the heap at exit.
        atexit.register(gc.freeze)
        gc.set_threshold(100_000, 20, 100)
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    for stream in (sys.stdout, sys.stderr):  # a label that the terminal cannot show must not stop the command
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        try:
            with warnings.catch_warnings(), progress.shown(), progress.telling_of_long_waits(tell):
                warnings.showwarning = lambda message, *_: tell(f"warning: {message}")
                # On Windows, Typer would take the * of a formula or of removals for a pattern of file names.
                app(args, prog_name="jaxcens", obj=sys.argv[1:] if args is None else args, windows_expand_args=False)
        finally:
            sys.stdout.flush()
    except (InputError, NoEstimateError) as error:
        print(f"jaxcens: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it closes the stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
