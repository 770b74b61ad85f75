"""The ``check`` command, and the ``--proof`` flag of the commands that solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from convexsched import checker
from convexsched.cli import options as opt
from convexsched.cli.console import working
from convexsched.errors import InfeasibleError, InvalidProblemError
from convexsched.files.problems import input_files
from convexsched.files.proofs import write_proof

Proof = Annotated[
    Path | None,
    typer.Option(metavar="OUT", help="Save a proof for 'check', of an infeasibility too: .json."),
]


def check(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="A proof, as --proof writes it.")
    ] = None,
    script: Annotated[
        bool, typer.Option("--script", help="Print the checker, which needs only Python.")
    ] = False,
) -> None:
    """Check a proof file in exact arithmetic. Exits with 0 if proved, 1 if not, 2 if malformed."""
    if script == (file is not None):
        raise InvalidProblemError("give either a proof FILE, or --script to print the checker")
    if script:  # as bytes, since the console's encoding may lack its Greek letters
        typer.echo(files("convexsched").joinpath("checker.py").read_bytes(), nl=False)
        return
    with working(f"checking {file}"):
        code, text = checker.verdict(str(file))
    typer.echo(text)
    raise typer.Exit(code)


@contextmanager
def refuting(path: Path | None, file: str, *outputs: Path | None) -> Iterator[None]:
    """Around a solve: refuse a bad ``--proof`` first, and save the proof of an infeasibility."""
    if path is not None:
        opt.check_output(path, "--proof", (".json",), *input_files(file), *outputs)
    try:
        yield
    except InfeasibleError as error:
        if path is not None:
            write_proof(error, path)
        raise
