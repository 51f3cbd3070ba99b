"""The search for the quickest schedule of an expression on concrete operands, and its cost model."""

from sparseauto.ir.schedule import Schedule
from sparseauto.notation.nodes import Expression
from sparseauto.scheduler.problem import Problem
from sparseauto.scheduler.products import search


def choose(expression: Expression, problem: Problem, sparse: bool, count: int = 1) -> list[Schedule]:
    """Return the `count` best schedules, best first. `sparse` says whether the result is."""
    return [Schedule(expression, root) for root in search(expression, problem, sparse, count)]
