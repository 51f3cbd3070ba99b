"""Files named on the command line, and the options that settle what they leave open."""

from __future__ import annotations

import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping
from typing import Any

import sparseauto as sa
from sparseauto.cli import option_values
from sparseauto.reporting import progress


def _base(text: str) -> int | tuple[int, ...]:
    return option_values.wholes(text) if "," in text else option_values.whole(text)


_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "shape": (option_values.wholes, "4x5x6", "the file's shape"),
    "base": (_base, "0|1", "its first coordinate, or one for each mode: 0,1,1"),
    "header": (option_values.truth, "yes|no", "whether its first line is a header"),
    "kind": (str, "KIND", "mtx, tns, edges, dense or rb, if its name does not tell"),
}
_KEYWORDS = "|".join(_OPTIONS)


def add_file_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("ambiguous files", "Without NAME=, an option applies to every file.")
    for keyword, (read, example, meaning) in _OPTIONS.items():
        group.add_argument(
            f"--{keyword}",
            type=option_values.named(read),
            action="append",
            default=[],
            metavar=f"[NAME=]{example}",
            help=meaning,
        )


def read_files(args: Namespace, paths: Mapping[str, str]) -> dict[str, sa.Tensor]:
    """Return the tensor in the file of each name."""
    options = {key: option_values.by_name(f"--{key}", getattr(args, key), list(paths)) for key in _OPTIONS}
    return {
        name: _read(name, path, {key: given.get(name, given.get(None)) for key, given in options.items()})
        for name, path in paths.items()
    }


def _read(name: str, path: str, options: dict[str, Any]) -> sa.Tensor:
    prefix = None if name == path else name
    try:
        with progress(f"reading {path}"), warnings.catch_warnings(record=True) as doubts:
            tensor = sa.read(path, **options)
    except sa.Error as error:
        raise type(error)(option_values.with_flags(str(error), _KEYWORDS, prefix)) from None
    for doubt in doubts:
        warnings.warn(option_values.with_flags(str(doubt.message), _KEYWORDS, prefix), stacklevel=1)
    return tensor
