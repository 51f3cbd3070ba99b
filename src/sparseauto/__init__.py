"""numpy.einsum for sparse data."""

from sparseauto.aot.frontier import ConstraintWarning, Frontier, emit, search
from sparseauto.api.contract import einsum, evaluate
from sparseauto.api.explanation import Cost
from sparseauto.api.pairwise import tensordot, transpose
from sparseauto.api.plan import Plan, plan
from sparseauto.errors import (
    CompilerError,
    Error,
    FileAccessError,
    FileError,
    MissingFileError,
    NotationError,
    NotFusedError,
    OperandError,
    OperandTypeError,
    PerformanceWarning,
    ScheduleError,
    SizeError,
)
from sparseauto.files import read, write
from sparseauto.formats import Format
from sparseauto.ir.schedule import Schedule
from sparseauto.pruning.space import schedules
from sparseauto.rewriting.by_hand import schedule
from sparseauto.storage import Tensor, tensor
from sparseauto.tracing.decorator import jit

__version__ = "0.2.0"

Tensor.compute_with(evaluate, tensor)

__all__ = [
    "CompilerError",
    "ConstraintWarning",
    "Cost",
    "Error",
    "FileAccessError",
    "FileError",
    "Format",
    "Frontier",
    "MissingFileError",
    "NotFusedError",
    "NotationError",
    "OperandError",
    "OperandTypeError",
    "PerformanceWarning",
    "Plan",
    "Schedule",
    "ScheduleError",
    "SizeError",
    "Tensor",
    "einsum",
    "emit",
    "evaluate",
    "jit",
    "plan",
    "read",
    "schedule",
    "schedules",
    "search",
    "tensor",
    "tensordot",
    "transpose",
    "write",
]
