"""Show the schedule chosen for an expression, and why."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from sparseauto.cli.job import Request, add_job_arguments
from sparseauto.cli.page import page
from sparseauto.cli.report import Report
from sparseauto.files.streams import checked_path, replacing
from sparseauto.reporting import progress

EXAMPLES = """
sparseauto explain "ij,ik,jk,jl->il" B=graph.mtx C=random D=random E=random --size k=64,l=64
sparseauto explain "ij,jk,kl->il" B=random:5000x5000:0.002 C=random D=random --size k=8,l=256 --html plan.html
"""
_ALTERNATIVES = 20


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--html", metavar="FILE", help="also write a page with the patterns, loop tree, frontier and C"
    )


def execute(args: Namespace) -> Report:
    job = Request.load(args)
    plan = job.plan()
    with progress("ranking other schedules"):
        text = plan.explain()
        alternatives = plan.alternatives(_ALTERNATIVES) if args.json or args.html is not None else []
    data = job.data(plan) | {
        "alternatives": [{"schedule": str(other), "cost": asdict(cost)} for other, cost in alternatives],
        "explanation": text,
        "source": plan.source,
        "html": args.html,
    }
    if args.html is not None:
        content = page(job, plan, text, alternatives).encode(errors="replace")
        with replacing(checked_path(args.html)) as stream:
            stream.write(content)
        text += f"\n\nWritten to {args.html}"
    return Report(data, text)
