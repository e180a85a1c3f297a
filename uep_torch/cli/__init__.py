"""The `uep` command."""

from __future__ import annotations

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from .._support.checks import is_out_of_memory
from ..backends.base import ClusterError
from ..coding.scheme import SchemeError
from ..experiments import data, plugins
from ..experiments.errors import UserError
from ..nn.policy import PolicyError
from . import compare, loss, report, reproduce, study, train
from .flags import Parser, add_plugin, description


def build_parser() -> argparse.ArgumentParser:
    examples = ["uep train mnist --scheme ew --tmax 0.5", "uep compare --schemes ew importance --quorum 1 3"]
    parser = Parser(
        prog="uep", description=description("Train under stragglers with coded gradients.", examples)
    )
    parser.add_argument("--version", action="version", version=f"uep-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (train, compare, report, loss, reproduce, study):
        command.add_to(commands)
    return parser


def _plugins_in(argv: Sequence[str]) -> list[str]:
    if argv[:1] not in (["train"], ["compare"], ["loss"]):
        return []
    add_plugin(parser := argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False))
    try:
        return parser.parse_known_args(argv)[0].plugin
    except argparse.ArgumentError:  # the real parser reports it
        return []


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    argv, to_resume = list(sys.argv[1:] if argv is None else argv), None
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that workers are stopped too
    on_ctrl_c, format_warning = signal.getsignal(signal.SIGINT), warnings.formatwarning
    try:
        if on_ctrl_c is signal.SIG_DFL:  # as it was set for the imports
            signal.signal(signal.SIGINT, signal.default_int_handler)
        warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
        data.load.cache_clear()  # a program may call this again after its files have changed
        plugins.load(_plugins_in(argv))  # first, since they may add tasks to the parser
        arguments = build_parser().parse_args(argv)
        to_resume = arguments.to_resume
        arguments.run(arguments)
    except (UserError, ClusterError, SchemeError, PolicyError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"error: {error}; check the path, its permissions and the free space", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print("error: memory ran out; free some, or use smaller sizes or fewer --jobs", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        saved = f" Finished epochs are saved; {to_resume}." if to_resume else ""
        print(f"\nInterrupted.{saved}", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
        signal.signal(signal.SIGINT, on_ctrl_c)
        warnings.formatwarning = format_warning
    return 0
