"""Describe files, or this machine and its compiler."""

from __future__ import annotations

import math
import platform
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from importlib import metadata
from typing import Any

import sparseauto as sa
from sparseauto.cli.loading import add_file_arguments, read_files
from sparseauto.cli.report import Report, byte_size, columns, facts, summary
from sparseauto.errors import CompilerError
from sparseauto.machine import available_memory, host
from sparseauto.runtime import disk_cache, neighbours, threads
from sparseauto.runtime.toolchain import find_compiler

EXAMPLES = """
sparseauto info
sparseauto info graph.mtx --json
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", default=[], metavar="FILE", help="none, to describe the machine")
    add_file_arguments(parser)


def execute(args: Namespace) -> Report:
    if not args.files:
        return _machine()
    reports = [_file(path, read_files(args, {path: path})[path]) for path in args.files]
    return Report({"files": [r.data for r in reports]}, "\n\n".join(r.text for r in reports))


def _file(path: str, tensor: sa.Tensor) -> Report:
    density = tensor.nnz / (math.prod(tensor.shape) or 1)
    modes = [] if tensor.format.is_dense else [_mode(tensor, mode) for mode in range(tensor.ndim)]
    text = f"{path}: {summary(tensor)}"
    if modes:
        rows = [
            (str(number), *(f"{value:,.2f}".removesuffix(".00") for value in mode.values()))
            for number, mode in enumerate(modes)
        ]
        text += f", density {density:.3g}\n" + columns([("mode", *modes[0]), *rows])
    return Report({"file": path, **facts(tensor), "density": density, "modes": modes}, text)


def _mode(tensor: sa.Tensor, mode: int) -> dict[str, float]:
    """Return how the entries spread over the coordinates of a mode."""
    return {
        "extent": tensor.shape[mode],
        "occupied": round(tensor.distinct(frozenset([mode]))),
        "mean": tensor.nnz / (tensor.shape[mode] or 1),
        "most": round(tensor.heaviest(mode) * tensor.nnz),
        "skew": tensor.skew(mode),
    }


def _machine() -> Report:
    machine = host()
    data: dict[str, Any] = {
        "versions": {name: metadata.version(name) for name in ("sparseauto", "numpy", "scipy")},
        "machine": {"architecture": platform.machine(), **asdict(machine), "memory": available_memory()},
        "threads": threads.limit(),
        "openmp": neighbours.has_openmp(),
        "cache": str(disk_cache.info().folder),
    }
    data["versions"]["python"] = platform.python_version()
    try:
        data["compiler"] = compiler = str(find_compiler())
    except CompilerError as error:
        data["compiler"], compiler = None, str(error)
    caches = (
        f"L{level} {size >> 10:,} KiB" for level, size in enumerate((machine.l1, machine.l2, machine.l3), 1)
    )
    rows = [
        *data["versions"].items(),
        (
            "processor",
            f"{platform.machine()}, {machine.registers} vectors of {machine.vector_bytes * 8} bits",
        ),
        ("caches", ", ".join(caches)),
        ("memory", f"{byte_size(data['machine']['memory'])} available"),
        ("threads", f"{data['threads']}{', shared with OpenMP' * data['openmp']}"),
        ("compiler", compiler),
        ("kernel cache", data["cache"]),
    ]
    return Report(data, columns(rows))
