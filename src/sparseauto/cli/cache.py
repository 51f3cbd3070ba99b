"""Show or clear the cache of compiled kernels."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from sparseauto.cli.report import Report, byte_size
from sparseauto.runtime import disk_cache

EXAMPLES = """
sparseauto cache
sparseauto cache clear
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=["show", "clear"], default="show", help="default: show")


def execute(args: Namespace) -> Report:
    clears = args.action == "clear"
    held = disk_cache.clear() if clears else disk_cache.info()
    records = f"{held.records:,} records of searches and tunings"
    content = f"{held.kernels:,} kernels and {records}, {byte_size(held.bytes)}"
    data = asdict(held) | {"folder": str(held.folder), "cleared": clears}
    return Report(data, f"{held.folder}: {'removed ' if clears else ''}{content}")
