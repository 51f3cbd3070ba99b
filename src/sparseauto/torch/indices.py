"""A sparse operand as a traced graph holds it: dense index tensors, which are checked when the graph runs."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sparseauto.errors import OperandError, OperandTypeError
from sparseauto.storage import Tensor, tensor
from sparseauto.storage.levels import CSC, CSR
from sparseauto.torch import modes
from sparseauto.torch.changes import remembered
from sparseauto.torch.memory import view
from sparseauto.torch.patterns import Pattern, merged, parts_of, read_pattern


@dataclass(frozen=True, slots=True, eq=False)
class Indices:
    """The index tensors of a sparse layout. A constant one is converted once, and keeps its other layouts."""

    layout: torch.layout
    shape: tuple[int, ...]
    tensors: Sequence[torch.Tensor]
    is_constant: bool = False

    def read(self, values: torch.Tensor, name: str, needs_gradient: bool = False) -> tuple[Any, Any]:
        """Check real index tensors, and return the structure and the values that a kernel takes."""

        def entries() -> tuple[Pattern, torch.Tensor]:
            pattern, slots = read_pattern(self.layout, self.shape, self.tensors, len(values), name)
            if slots is not None and needs_gradient:
                raise OperandError(
                    f"a traced graph has no gradient for the unsorted {name}; sort its indices"
                )
            inner = self.shape[len(self.shape) - pattern.dense_dim :]
            return pattern, merged(values.reshape(self.tensors[-1].shape[-1], *inner), pattern, slots)

        def converted() -> Tensor:
            pattern, stored = entries()
            return tensor((view(stored), pattern.all_coords()), pattern.format, shape=self.shape)

        if self.is_constant and not needs_gradient:
            return remembered((*self.tensors, values), (self.layout, self.shape), converted), None
        return entries()


# By the id of a Tensor that is alive. A graph gets copies, since nothing stops it from writing to them.
_copies: dict[int, tuple[Indices | None, torch.Tensor]] = {}


def as_indices(structure: Any, values: Any) -> tuple[Indices | None, torch.Tensor]:
    """Return any operand as the operator takes it."""
    if isinstance(structure, Pattern):
        with modes.untraced():
            return Indices(structure.layout, structure.shape, structure.indices()), values
    if not isinstance(structure, Tensor):
        return structure, values
    if id(structure) not in _copies:
        with modes.untraced(), torch.inference_mode(False):
            _copies[id(structure)] = _copied(structure)
        weakref.finalize(structure, _copies.pop, id(structure))
    return _copies[id(structure)]


def _copied(constant: Tensor) -> tuple[Indices | None, torch.Tensor]:
    if constant.format.is_dense:
        return None, torch.from_numpy(constant.to_numpy())
    if constant.format in (CSR, CSC):
        layout, arrays = (
            torch.sparse_csr if constant.format == CSR else torch.sparse_csc,
            [*constant.levels[1]],
        )
    else:
        layout, arrays = torch.sparse_coo, [np.stack(constant.coords)]
    tensors = [torch.from_numpy(np.array(array)) for array in arrays]
    return Indices(layout, constant.shape, tensors, True), torch.from_numpy(constant.values.copy())


def traced_entries(x: torch.Tensor, name: str) -> tuple[Indices, torch.Tensor]:
    """Take apart a sparse tensor with PyTorch's own operators, which tracers and torch.func can follow."""
    try:
        if x.layout == torch.sparse_coo:
            x = x.coalesce()
            tensors, values = [modes.unwrapped(x.indices())], x.values()
        elif x.requires_grad or modes.is_fake(x) or modes.is_wrapped(x):
            parts, values = parts_of(x, name)
            tensors = list(parts)
        else:
            with modes.untraced():
                parts, values = parts_of(x, name)
                tensors, values = [part.detach() for part in parts], values.detach()
        return Indices(x.layout, tuple(map(int, x.shape)), tensors), values.reshape(-1)
    except RuntimeError as error:
        raise OperandTypeError(
            f"PyTorch cannot carry {name}, of layout {x.layout}, through tracing or torch.func ({error}); "
            "pass a constant sa.Tensor, made once with sa.tensor(...), or use backward() outside them"
        ) from None
