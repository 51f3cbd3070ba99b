"""What a search is asked: an expression, the sizes to allow for, and the rules to prune by."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sparseauto.api.binding import Binding, bind
from sparseauto.api.operands import describe
from sparseauto.api.options import Options
from sparseauto.errors import OperandTypeError
from sparseauto.formats import Format
from sparseauto.ir.start import Formats, single_formula, starting_nest
from sparseauto.notation.nodes import Expression
from sparseauto.pruning.constraints import Constraint, Relation, parse_constraints
from sparseauto.pruning.prune import checked_settings
from sparseauto.pruning.symbolic_sizes import SymbolicSizes
from sparseauto.storage import tensor


@dataclass(frozen=True, slots=True)
class SearchSpec:
    text: str
    expression: Expression
    sizes: SymbolicSizes
    constraints: tuple[Constraint, ...]
    rules: str
    skip: frozenset[int]
    budget: int
    timeout: float

    @classmethod
    def checked(
        cls,
        text: str,
        formats: Formats | None,
        rules: str,
        constraints: Iterable[str],
        skip: Iterable[int],
        budget: int,
        timeout: float,
    ) -> SearchSpec:
        if not isinstance(text, str):
            raise OperandTypeError(f"expected a formula or einsum subscripts as a str, not {text!r}")
        skipped = checked_settings(rules, skip, budget, timeout)
        expression = single_formula(text, formats)
        sizes = SymbolicSizes(expression, starting_nest(expression))
        parsed = parse_constraints(constraints, sizes.names)
        return cls(text, expression, sizes, parsed, rules, skipped, int(budget), float(timeout))

    @property
    def published(self) -> bool:
        return self.rules == "published"

    @property
    def formats(self) -> dict[str, Format]:
        """Of every operand, in the order in which they are passed."""
        return {access.name: access.format for access in self.expression.inputs}

    @property
    def relations(self) -> list[Relation]:
        return [relation for constraint in self.constraints for relation in constraint.relations]

    @property
    def dense_indices(self) -> list[str]:
        """Those that no sparse operand has."""
        sparse = [access for access in self.expression.inputs if access.is_sparse]
        return [index for index in self.sizes.extents if not any(index in a.indices for a in sparse)]

    @property
    def has_diagonals(self) -> bool:
        return any(len(set(a.indices)) < len(a.indices) for a in self.expression.inputs)

    def specimen(self, dtype: DTypeLike) -> tuple[Binding, list[Any]]:
        """Tiny operands of the searched formats, and their binding, which stand in for real ones."""
        tensors = [tensor(np.ones((2,) * f.ndim, dtype), f) for f in self.formats.values()]
        operands = describe(tensors)
        return bind(self.text, operands, Options(), None), operands
