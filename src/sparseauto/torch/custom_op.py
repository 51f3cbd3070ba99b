"""The operator `sparseauto::evaluate`, which stands for a call in compiled, exported and traced graphs.

It takes a description in JSON, the values of each operand, and the index tensors of the sparse ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from sparseauto.torch.autograd import batched, contract
from sparseauto.torch.indices import Indices
from sparseauto.torch.invocation import described, run_directly
from sparseauto.torch.predicting import predicted

Tensors = Sequence[torch.Tensor]

_NAME = "sparseauto::evaluate"

torch.library.define(
    _NAME,
    "(str description, Tensor[] values, Tensor[] indices) -> Tensor[]",
    tags=torch.Tag.pt2_compliant_tag,
)
_operator = torch.ops.sparseauto.evaluate.default


@torch.library.impl(_NAME, "CPU")
def _compute(description: str, values: Tensors, indices: Tensors) -> list[torch.Tensor]:
    call = described(description, indices)
    read: dict[Any, Any] = {None: None}
    operands = list(values)
    for position, held in enumerate(call.structures):
        if isinstance(held, Indices):
            is_target = held in (call.targets or ())
            read[held], operands[position] = held.read(values[position], f"operand {position}", is_target)
    structures = tuple(map(read.get, call.structures))
    targets = call.targets and tuple(map(read.get, call.targets))
    results, _ = run_directly(call._replace(structures=structures, targets=targets), operands)
    return [x.contiguous() for x in results]


@torch.library.register_fake(_NAME)
def _empty_results(description: str, values: Tensors, indices: Tensors) -> list[torch.Tensor]:
    results = predicted(described(description, indices), values)
    return [values[0].new_empty(shape, dtype=dtype) for shape, dtype in results]


@torch.library.impl(_NAME, "Autograd")
def _record(description: str, values: Tensors, indices: Tensors) -> list[torch.Tensor]:
    """Differentiate as an eager call does. That comes back to the operator, with gradients off."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in values):
        return contract(described(description, indices), values)[0]
    with torch._C._AutoDispatchBelowAutograd():
        return list(_operator(description, values, indices))


@torch.library.register_vmap(_NAME)
def _each(info: Any, dims: Any, description: str, values: Tensors, indices: Tensors) -> tuple[Any, Any]:
    def one(*slices: torch.Tensor) -> Any:
        return _operator(description, slices[: len(values)], slices[len(values) :])

    results = batched(one, [*values, *indices], [*dims[1], *dims[2]], info.batch_size)
    return results, [0] * len(results)
