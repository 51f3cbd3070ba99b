"""One run of a program on tensors, without gradients: directly, or as an operator that a tracer records."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

import sparseauto as sa
from sparseauto.errors import OperandError
from sparseauto.notation import is_formula
from sparseauto.storage import Tensor
from sparseauto.storage.families import writable
from sparseauto.torch import modes
from sparseauto.torch.derivatives import Derived, derived_again
from sparseauto.torch.indices import Indices, as_indices
from sparseauto.torch.memory import view
from sparseauto.torch.patterns import LAYOUTS, Pattern, from_result
from sparseauto.torch.predicting import predicted

VERSION = 1  # of the description, which torch.export stores in its files

# How an operand's values are laid out. None stands for a dense tensor; a constant Tensor has no other values.
Structure = Pattern | Indices | Tensor | None


class Settings(NamedTuple):
    """The options of a call. `layout` is that of a sparse matrix result."""

    format: str | None = None
    threads: int | None = None
    memory_limit: int | None = None
    layout: torch.layout = torch.sparse_csr


class Invocation(NamedTuple):
    """All of a call but the values of its operands.

    For gradients, `targets` gives the structure that each result must have.
    """

    program: Derived
    structures: tuple[Structure, ...]
    settings: Settings
    targets: tuple[Structure, ...] | None = None


Results = tuple[list[torch.Tensor], list[Any]]  # the values of each result, and its structure


def run(call: Invocation, values: Sequence[Any]) -> Results:
    """Compute the results, in the way that suits what PyTorch is doing."""
    if Indices in map(type, call.structures) or modes.is_traced(values):
        return run_as_operator(call, values)
    return run_directly(call, values)


def run_directly(call: Invocation, values: Sequence[Any]) -> Results:
    """Compute the results from the tensors' own memory."""
    text, (format, threads, memory_limit, layout) = call.program.text, call.settings
    operands = [
        view(x) if held is None else held.operand(view(x.contiguous())) if type(held) is Pattern else held
        for held, x in zip(call.structures, values, strict=True)
    ]
    evaluate = sa.evaluate if is_formula(text) else sa.einsum
    results = evaluate(text, *operands, format=format, threads=threads, memory_limit=memory_limit)
    results = results if type(results) is tuple else (results,)
    if call.targets is not None:
        return list(map(_onto, results, call.targets)), list(call.targets)
    found: Results = [], []
    for result in results:
        pattern, x = (None, _dense(result)) if _is_dense(result) else from_result(result, layout)
        found[0].append(x)
        found[1].append(pattern)
    return found


def _is_dense(result: Any) -> bool:
    return isinstance(result, np.ndarray | np.generic)


def _dense(result: Any) -> torch.Tensor:
    if type(result) is not np.ndarray:
        result = np.asarray(result) if _is_dense(result) else result.to_numpy()
    return torch.from_numpy(result)


def _onto(gradient: Any, target: Any) -> torch.Tensor:
    """Return a gradient as the values of the operand that it belongs to."""
    if target is None:
        return _dense(gradient)
    if _is_dense(gradient):
        return torch.from_numpy(gradient[tuple(target.all_coords())])
    # A gradient lies within its operand's pattern, so with as many entries it has that very pattern.
    if gradient.nnz == target.nnz and gradient.format == target.format:
        return torch.from_numpy(writable(gradient.values))
    return from_result(gradient, target.layout).at(target)


def run_as_operator(call: Invocation, values: Sequence[Any]) -> Results:
    """Compute the results by `torch.ops.sparseauto.evaluate`, whose arguments are all dense tensors."""
    structures, operands = zip(*map(as_indices, call.structures, values), strict=True)
    indices = [x for held in structures if held for x in held.tensors]
    if call.targets is None:
        predicted(call._replace(structures=structures), operands)  # It refuses a sparse result.
    positions = {id(held): position for position, held in enumerate(call.structures) if held is not None}
    description = {
        "version": VERSION,
        "program": call.program.written,
        "steps": call.program.steps,
        "operands": [
            held and (_LAYOUT_NAMES[held.layout], held.shape, held.is_constant) for held in structures
        ],
        "options": call.settings[:3],
        "targets": call.targets and [None if held is None else positions[id(held)] for held in call.targets],
    }
    results = torch.ops.sparseauto.evaluate.default(json.dumps(description), operands, indices)
    return results, list(call.targets or [None] * len(results))


def described(description: str, indices: Sequence[torch.Tensor]) -> Invocation:
    """Return the call that the operator's arguments stand for."""
    program, kinds, settings, targets = _parsed(description)
    structures: list[Structure] = []
    for kind in kinds:
        if kind:
            count = 1 if kind[0] == "coo" else 2
            kind, indices = (
                Indices(LAYOUTS[kind[0]], tuple(kind[1]), indices[:count], kind[2]),
                indices[count:],
            )
        structures.append(kind)
    targets = targets and tuple(None if position is None else structures[position] for position in targets)
    return Invocation(program, tuple(structures), settings, targets)


_LAYOUT_NAMES = {layout: name for name, layout in LAYOUTS.items()}


@lru_cache(256)
def _parsed(description: str) -> tuple[Derived, list[Any], Settings, Any]:
    fields = json.loads(description)
    if fields["version"] > VERSION:
        raise OperandError("this graph was exported by a later release of sparseauto; upgrade sparseauto")
    program = derived_again(fields["program"], fields["steps"])
    return program, fields["operands"], Settings(*fields["options"]), fields["targets"]
