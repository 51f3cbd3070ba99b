"""A schedule, compiled for operands of certain kinds and rough sizes."""

from __future__ import annotations

from dataclasses import dataclass

from sparseauto.api.binding import Binding
from sparseauto.errors import SizeError
from sparseauto.ir.schedule import Schedule
from sparseauto.ir.tracking import WHOLE
from sparseauto.ir.tree import Stmt, leaves
from sparseauto.lowering.kernel import Kernel, Specialisation
from sparseauto.notation.nodes import Product, accesses
from sparseauto.runtime.frames import Frame
from sparseauto.runtime.launch import Launch
from sparseauto.runtime.library import Library
from sparseauto.runtime.steps import Setting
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

    def launch(self, binding: Binding) -> Launch:
        strides = {name: given.strides for name, given in binding.inputs.items() if given.strides}
        setting = Setting(Frame(), self.library, self.spec, {WHOLE: 1, **binding.extents}, strides)
        results = [result.access.name for result in binding.results]
        return Launch(setting, self.kernel, self.prediction.workloads, self.problem.threads, results)

    def temporary_bytes(self, binding: Binding) -> int:
        return self.launch(binding).temporary_bytes + round(self.prediction.sparse_bytes)

    def needs_order(self, name: str) -> bool:
        """Tell whether a sparse operand must be sorted and unique, which a plain sum does not need."""
        factors = [factor for leaf in leaves(self.tree) for factor in leaf.factors]
        uses = [access for access in accesses(Product(tuple(factors))) if access.name == name]
        makes_patterns = any(stage.target.is_sparse for stage in self.kernel.stages)
        return makes_patterns or self.kernel.searches or len(uses) > 1 or uses[0] not in factors


def within_limit(compiled: Compiled, binding: Binding, limit: int) -> Compiled:
    """Return `compiled`, unless its temporaries would need more than `limit` bytes for these operands."""
    needed = compiled.temporary_bytes(binding)
    if needed > limit:
        raise SizeError(
            f"this schedule's temporaries need {needed:,} bytes, but only {limit:,} are allowed; "
            "raise memory_limit, use fewer threads, or fuse more loops"
        )
    return compiled
