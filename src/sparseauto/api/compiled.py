"""A schedule, compiled for operands of certain kinds and rough sizes."""

from __future__ import annotations

from dataclasses import dataclass, field

from sparseauto.api.binding import Binding
from sparseauto.errors import SizeError
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tree import Stmt, leaves
from sparseauto.lowering.kernel import Kernel, Specialisation
from sparseauto.notation.nodes import Access, Addition, Node, Product, Sum, accesses, children
from sparseauto.runtime.grouping import setting_of
from sparseauto.runtime.launch import Launch
from sparseauto.runtime.library import Library
from sparseauto.scheduler.prediction import Prediction
from sparseauto.scheduler.problem import Problem


@dataclass(frozen=True, slots=True)
class Compiled:
    """What each stage of the pipeline made, from the schedule to the loaded code."""

    schedule: Schedule  # as it was chosen or given
    tree: Stmt  # as it runs, after rewriting
    problem: Problem
    prediction: Prediction
    spec: Specialisation
    kernel: Kernel
    library: Library
    _launches: dict[tuple[str, ...], Launch] = field(default_factory=dict, init=False, compare=False)

    def launch(self, binding: Binding) -> Launch:
        """Return the launch that gives the results of `binding`. It serves operands of any sizes."""
        results, problem = tuple(result.access.name for result in binding.results), self.problem
        if results not in self._launches:
            workloads = self.prediction.workloads
            setting = setting_of(self.tree, self.kernel, self.spec, results, workloads, problem.extents)
            launch = Launch(setting, self.library, results, problem.threads, problem.memory_limit)
            self._launches[results] = launch
        return self._launches[results]

    def temporary_bytes(self, binding: Binding) -> int:
        return self.launch(binding).temporary_bytes(binding.extents) + round(self.prediction.sparse_bytes)

    def needs_order(self, name: str) -> bool:
        """Tell whether a sparse operand must be sorted and unique, which a plain sum does not need."""
        expression = self.schedule.expression
        uses = [access for access in expression.inputs if name in (access.name, access.owner.name)]
        if expression.definitions or len(uses) != 1 or not _is_linear(expression.value, name):
            return True
        # A rewritten schedule may read the operand more often than the formula does.
        reads = sum(a.name == name for leaf in leaves(self.tree) for a in accesses(Product(leaf.factors)))
        makes_patterns = any(stage.target.is_sparse for stage in self.kernel.stages)
        return makes_patterns or self.kernel.searches or reads != 1


def _is_linear(node: Node, name: str) -> bool:
    """Tell whether only sums and products lie above an access of `name` that has a pattern of its own."""
    if isinstance(node, Access):
        return node.name == name and not node.pattern_source
    return isinstance(node, Sum | Product | Addition) and any(_is_linear(c, name) for c in children(node))


def within_limit(compiled: Compiled, binding: Binding, limit: int) -> Compiled:
    """Return `compiled`, unless its temporaries would need more than `limit` bytes for these operands."""
    needed = compiled.temporary_bytes(binding)
    if needed > limit:
        raise SizeError(
            f"this schedule's temporaries need {needed:,} bytes, but only {limit:,} are allowed; "
            "raise memory_limit, use fewer threads, or fuse more loops"
        )
    return compiled
