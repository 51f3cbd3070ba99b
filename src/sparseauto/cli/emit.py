"""Write a frontier or a program as one C file and its header, which need no Python."""

from __future__ import annotations

import os
from argparse import ArgumentParser, Namespace
from functools import partial

import sparseauto as sa
from sparseauto.cli.report import Report
from sparseauto.cli.search import add_search_arguments, formats_of, search_options, searched
from sparseauto.errors import OperandError
from sparseauto.reporting import progress

EXAMPLES = """
sparseauto search "ij,jk,kl->il" --format B=csr -c "k == 64" -c "l == 16" -o gcn.json
sparseauto emit gcn.json -o gcn.c
sparseauto emit "ij,jk->ik" --format B=csr -o spmm.c --dtype float64 --index-dtype int64
sparseauto emit "Y(i,f) = max(j in G(i,j), X(j,f))" --format G=csr -o pool.c
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "expression", metavar="SOURCE", help="a saved frontier, an expression to search for, or a program"
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE.c", help="the header goes beside it, as FILE.h"
    )
    parser.add_argument("--name", help="of the C function (default: that of the file)")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32", help="default: float32")
    parser.add_argument("--index-dtype", choices=["int32", "int64"], default="int32", help="default: int32")
    add_search_arguments(parser)


def execute(args: Namespace) -> Report:
    source, types = args.expression, {"name": args.name, "dtype": args.dtype, "index_dtype": args.index_dtype}
    if os.path.exists(source) or ".json" in source or not any(mark in source for mark in "=,>"):
        write = partial(sa.Frontier.load(source).emit, args.output)
        if search_options(args):
            raise OperandError(f"{source} is searched already; leave out the options for searching")
    elif search_options(args).keys() <= {"formats", "constraints"}:
        write = partial(sa.emit, source, args.output, formats_of(args), args.constraint or ())
    else:
        write = partial(searched(args).emit, args.output)
    with progress("writing C"):
        code, header = write(**types)
    return Report({"source": str(code), "header": str(header)}, f"Written to {code} and {header}")
