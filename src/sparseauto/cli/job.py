"""An expression with its operands and options, ready to be planned."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import asdict, dataclass
from typing import Any

import sparseauto as sa
from sparseauto.cli import option_values
from sparseauto.cli.report import columns, facts, summary
from sparseauto.cli.specifiers import add_operand_arguments, formats_of, load_operands
from sparseauto.ir.start import parse_format
from sparseauto.notation.nodes import Expression
from sparseauto.notation.text import show
from sparseauto.reporting import progress


def add_job_arguments(parser: ArgumentParser) -> None:
    add_operand_arguments(parser)
    group = parser.add_argument_group("planning")
    group.add_argument("--threads", type=option_values.whole, metavar="N", help="the most threads to use")
    group.add_argument(
        "--memory-limit", type=option_values.byte_count, metavar="SIZE", help="for temporaries, such as 500MB"
    )
    group.add_argument(
        "--tune", action="store_true", help="time the best few schedules, and remember the fastest"
    )


@dataclass(frozen=True, slots=True)
class Request:
    text: str
    expression: Expression
    operands: dict[str, sa.Tensor]
    sources: dict[str, str]
    options: dict[str, Any]  # for `sa.plan`
    tune: bool
    formats: dict[str, str]  # of those among several results that are to have their own

    @classmethod
    def load(cls, args: Namespace) -> Request:
        expression, operands, sources = load_operands(args)
        formats, format = formats_of(args, expression)
        options = {
            "dtype": args.dtype,
            "format": format,
            "threads": args.threads,
            "memory_limit": args.memory_limit,
        }
        return cls(args.expression, expression, operands, sources, options, args.tune, formats)

    def plan(self) -> sa.Plan:
        with progress("tuning" if self.tune else "searching and compiling"):
            return sa.plan(self.text, *self.operands.values(), tune=self.tune, **self.options)

    def results(self, returned: Any) -> dict[str, sa.Tensor]:
        """Name each of the tensors that a plan returned."""
        names = [result.name for result in self.expression.results]
        return {
            name: sa.tensor(
                x, parse_format(name, self.formats[name], x.ndim) if name in self.formats else None
            )
            for name, x in zip(names, returned if len(names) > 1 else [returned], strict=True)
        }

    def unfused_plan(self) -> sa.Plan:
        """Return a plan with one perfect loop nest for each statement, as if there were no search."""
        formats = {name: x.format for name, x in self.operands.items() if not x.format.is_dense}
        schedule = sa.schedule(show(self.expression), formats)
        with progress("compiling the unfused nest"):
            return sa.plan(self.text, *self.operands.values(), schedule=schedule, **self.options)

    def data(self, plan: sa.Plan) -> dict[str, Any]:
        """Return what every report on this job begins with."""
        return {
            "expression": show(self.expression),
            "operands": {
                name: {"source": self.sources[name], **facts(x)} for name, x in self.operands.items()
            },
            "schedule": str(plan.schedule),
            "cost": asdict(plan.cost),
        }

    def heading(self) -> str:
        rows = [(f"  {name}", summary(x), self.sources[name]) for name, x in self.operands.items()]
        return f"{show(self.expression)}\n{columns(rows)}".rstrip()
