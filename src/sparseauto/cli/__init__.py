"""The command line.

A command is a module in `COMMANDS`. Its docstring is its summary, and it has `EXAMPLES`,
`add_arguments(parser)` and `execute(args)`, which returns a `Report` and prints nothing.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from textwrap import indent
from typing import NoReturn

from sparseauto import __version__
from sparseauto.cli.option_values import with_flags
from sparseauto.errors import Error

COMMANDS = ("run", "explain", "search", "emit", "bench", "info", "cache")

_EXAMPLES = """
sparseauto run "ij,jk,kl->il" B=random:5000x5000:0.002 C=random D=random --size k=32,l=64
sparseauto run --help
"""
_FAILED, _MISUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"sparseauto: error: {message}; see `{self.prog} --help`\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", str(message))
            report = args.execute(args)
        return _print(json.dumps(report.data, indent=2) if args.json else report.text)
    except (Error, MemoryError) as error:
        _complain("error", with_flags(str(error), "format|dtype") or "out of memory")
        return _FAILED
    except KeyboardInterrupt:
        print("sparseauto: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _parse(words: list[str]) -> argparse.Namespace:
    top = _Parser(prog="sparseauto", description="Fused kernels for sparse einsums and formulas.")
    top.add_argument("--version", action="version", version=f"sparseauto {__version__}")
    _add_examples(top, _EXAMPLES)
    commands = top.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        parser = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(parser)
        parser.add_argument("--json", action="store_true", help="print the report as JSON")
        parser.set_defaults(execute=module.execute)
        _add_examples(parser, module.EXAMPLES)
    if words and words[0] in COMMANDS:  # only a parser without subcommands lets operands follow options
        return commands.choices[words[0]].parse_intermixed_args(words[1:])
    top.parse_args(words)
    top.error(f"give a command: {', '.join(COMMANDS)}")


def _add_examples(parser: argparse.ArgumentParser, examples: str) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "examples:" + indent(examples, "  ")


def _print(text: str) -> int:
    try:
        print(text, flush=True)
    except OSError as error:
        # Otherwise Python tries again, and complains, as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        _complain("error", f"cannot print the report: {error.strerror}")
        return _FAILED
    return 0


def _complain(kind: str, message: str) -> None:
    print(f"sparseauto: {kind}: {message}", file=sys.stderr)
