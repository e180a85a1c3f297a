"""The flags that say where a command's results go, and in which format it draws."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..experiments.errors import UserError
from ..experiments.output import FORMATS, Output, usual_jobs
from .flags import count


def add_output(
    parser: argparse.ArgumentParser, default: str, *, runs: bool = True, pictures: bool = True
) -> None:
    """`runs` is for a command that makes many training runs."""
    also = ", or a picture's file such as fig.pdf" if pictures else ""
    parser.add_argument(
        "--out", type=Path, default=Path(default), help=f"folder for results{also} (default: {default})"
    )
    parser.set_defaults(
        default_out=Path(default), to_resume="the same command goes on from there" if runs else None
    )
    if pictures:
        parser.add_argument(
            "--format", choices=FORMATS, type=str.lower, help="of the pictures (default: png)"
        )
    if runs:
        parser.add_argument(
            "--jobs",
            type=count,
            default=usual_jobs(),
            metavar="N",
            help="runs at once (default: %(default)s)",
        )


def output_of(arguments: argparse.Namespace) -> Output:
    """An `--out` that is named as a picture is that picture, unless a folder of that name exists."""
    out, suffix = arguments.out, arguments.out.suffix.lower().lstrip(".")
    if suffix not in FORMATS or out.is_dir():
        return Output(out, arguments.format or FORMATS[0])
    if arguments.format not in (None, suffix):
        raise UserError(f"--out {out.name} and --format {arguments.format} disagree; drop --format")
    if (table := out.with_suffix(".csv")).is_file() and not table.read_bytes().startswith(b"run,"):
        raise UserError(f"the results would go to {table}, which holds something else; choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    return Output(arguments.default_out, suffix, out)
