"""The list of commands.

To add one, write a module beside this with a function that gathers its options and calls a job, and
list it below. Import the job inside the function, so that help comes at once.
"""

from typing import Annotated

import typer
from typer import Option

import demfit
from demfit.cli import calibrate, decode, fit, score, simulate, sweep, train, validate

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"demfit {demfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Learn a quantum error correction experiment's error model from its syndrome data."""


# In the order of `demfit --help`.
app.command("validate")(validate.validate)
app.command("circuit")(simulate.write_circuit)
app.command("sample")(simulate.sample)
app.command("fit")(fit.fit)
app.command("count")(fit.count)
app.command("calibrate")(calibrate.calibrate)
app.command("train")(train.train)
app.command("decode")(decode.decode)
app.command("score")(score.score)
app.command("sweep")(sweep.sweep)
