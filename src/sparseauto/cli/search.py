"""Search for the schedules of an expression without data, and save them as a frontier."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

import sparseauto as sa
from sparseauto.cli import option_values
from sparseauto.cli.report import Report, columns, duration
from sparseauto.errors import OperandError
from sparseauto.notation import parse
from sparseauto.reporting import progress

EXAMPLES = """
sparseauto search "ij,jk,kl->il" --format B=csr -c "8 <= k <= 256" -c "8 <= l <= 256" -o gcn.json
sparseauto search "ijk,il,jm,kn->lmn" --format B=dss --rules published --skip 1,2
"""
_SHOWN = 40


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("expression", help="a formula or einsum subscripts, in quotes")
    add_search_arguments(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="save the frontier as JSON")
    parser.add_argument("--compile", action="store_true", help="also put its kernels in the cache")


def add_search_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("searching")
    group.add_argument(
        "--format",
        type=option_values.named(str),
        action="append",
        metavar="NAME=FORMAT",
        help="a sparse operand's storage: csr, csc, dcsr, csf or levels such as dss; others are dense",
    )
    group.add_argument(
        "-c", "--constraint", action="append", metavar="TEXT", help='such as "8 <= l <= 256"; repeat it'
    )
    group.add_argument("--rules", choices=["default", "published"], help="what to prune by")
    group.add_argument(
        "--skip", type=option_values.wholes, metavar="STAGES", help="to leave out, such as 1,2"
    )
    group.add_argument(
        "--budget", type=option_values.whole, metavar="N", help="elements that temporaries may take"
    )
    group.add_argument(
        "--timeout", type=option_values.positive, metavar="SECONDS", help="for each query to Z3"
    )


def search_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of `sa.search` that were given."""
    given = {name: getattr(args, name) for name in ("rules", "skip", "budget", "timeout")}
    given |= {"formats": args.format, "constraints": args.constraint}
    return {name: value for name, value in given.items() if value is not None}


def formats_of(args: Namespace) -> dict[Any, str]:
    """Return the format that `--format` gives each operand."""
    formats = option_values.by_name("--format", args.format or [], parse(args.expression).operands)
    if None in formats:
        raise OperandError(f"--format must name an operand, as in --format B={formats[None]}")
    return formats


def searched(args: Namespace) -> sa.Frontier:
    options: dict[str, Any] = search_options(args) | {"formats": formats_of(args)}
    with progress("searching"):
        return sa.search(args.expression, **options)


def execute(args: Namespace) -> Report:
    front = searched(args)
    if args.output is not None:
        front.save(args.output)
    if args.compile:
        with progress("compiling"):
            front.compile()
    candidates = set(front.candidates)
    schedules = [
        {
            "schedule": schedule.brackets(),
            "time": str(schedule.time),
            "memory": str(schedule.memory),
            "candidate": schedule in candidates,
        }
        for schedule in sorted(front.schedules, key=lambda schedule: schedule not in candidates)
    ]
    stages = [
        (s.name, f"{s.schedules:,}", "?" if s.classes is None else f"{s.classes:,}", duration(s.seconds))
        for s in front.stages
    ]
    lines = [columns([("stage", "schedules", "classes", "time"), *stages]), ""]
    for each in schedules[:_SHOWN]:
        lines.append(f"{'*' if each['candidate'] else ' '} {each['schedule']}")
        lines.append(f"      time {each['time']}, memory {each['memory']}")
    if len(schedules) > _SHOWN:
        lines.append(f"  and {len(schedules) - _SHOWN:,} more, which --json lists")
    lines.append("\n* can be selected at run time")
    if args.output is not None:
        lines.append(f"Written to {args.output}")
    data = {"stages": list(map(asdict, front.stages)), "schedules": schedules, "output": args.output}
    return Report(data, "\n".join(lines))
