"""Which results of a program are sparse. That depends on the operands' formats, and never on their sizes."""

from __future__ import annotations

from sparseauto.ir.statements import is_sparse_value, placeholder
from sparseauto.notation.nodes import Access, Expression, Node, map_accesses, renamed


def sparse_results(program: Expression) -> set[str]:
    """Return the names of the formulas whose results are sparse."""
    if program.parameters:  # The compiler wrote it, and has marked them.
        return {formula.result.name for formula in program.formulas if formula.result.is_sparse}
    known: dict[str, tuple[tuple[str, ...], Node]] = {}

    def read(access: Access) -> Node:
        if access.name not in known:
            return access
        indices, value = known[access.name]
        return renamed(value, dict(zip(indices, access.indices, strict=True)))

    for formula in program.formulas:
        result, value = formula.result, map_accesses(formula.value, read)
        if is_sparse_value(value, result.indices):
            known[result.name] = result.indices, placeholder(value, result.indices)
    return set(known)
