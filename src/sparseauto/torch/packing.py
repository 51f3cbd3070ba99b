"""From a sparse PyTorch tensor to a `Sparse` and back, with gradients.

PyTorch's autograd is uneven on sparse tensors, so all of ours runs on the dense vectors of values. What
PyTorch cannot do with a sparse gradient is worked around here.
"""

from __future__ import annotations

import math
import weakref
from dataclasses import replace
from typing import Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from sparseauto.errors import OperandError
from sparseauto.torch.changes import Watch, fingerprint
from sparseauto.torch.memory import cast, computed_in
from sparseauto.torch.patterns import Pattern, Sparse, merged, parts_of, read_pattern

_CONSTRUCTOR = "SparseCompressedTensorBackward0"
# These leave the values of a compressed tensor in their order.
_ORDER_KEEPING = ("TBackward0", "TransposeBackward0", "CloneBackward0", "ToCopyBackward0")
_SMALL = 1 << 14  # elements, for which a dense gradient costs no time

# For each sparse tensor that needs a gradient: its state when last unpacked, and the values that this gave.
_unpacked = WeakIdKeyDictionary()


def unpack(x: torch.Tensor, name: str, watched: bool) -> Sparse:
    """Return the entries of a sparse tensor, half-precision ones in single precision.

    With `watched`, the pattern can tell later whether the tensor's indices have changed.
    """
    is_recorded = x.requires_grad and torch.is_grad_enabled()
    indices, stored = parts_of(x.detach() if x.requires_grad else x, name)
    pattern, slots = read_pattern(x.layout, tuple(x.shape), indices, stored.numel(), name)
    if watched or is_recorded:
        pattern.watch = Watch(indices)
    if not is_recorded:
        return Sparse(pattern, _merged(stored, pattern, slots))
    # Calls on one tensor share one node, so that their gradients add up as dense vectors: PyTorch cannot
    # add CSC tensors, nor most sparse ones in half precision.
    state = x._version, stored.data_ptr(), fingerprint(stored), pattern.watch and pattern.watch.stamps
    known_state, known = _unpacked.get(x, (None, None))
    values = known() if known_state == state else None
    if values is None:
        # The node gets a copy of the pattern, since the one that refers to `values` would close a cycle.
        values = _merged(stored, pattern, slots)
        values = _Unpack.apply(x, _constructor_values(x), replace(pattern), slots, values)
        _unpacked[x] = state, weakref.ref(values)
    pattern.unpacked = values
    return Sparse(pattern, values)


def pack(entries: Sparse, layout: torch.layout | None = None) -> torch.Tensor:
    """Return a sparse PyTorch tensor that shares no memory with `entries`."""
    return _Pack.apply(entries.values, entries.pattern, layout)


def _merged(stored: torch.Tensor, pattern: Pattern, slots: torch.Tensor | None) -> torch.Tensor:
    dtype = computed_in(stored.dtype)
    return merged(stored if stored.dtype == dtype else stored.to(dtype), pattern, slots)


def _constructor_values(x: torch.Tensor) -> torch.Tensor | None:
    """Return a view of the values from which the CSR or CSC tensor `x` was built, if autograd knows them.

    Their gradient goes there directly. PyTorch's constructor would make it dense on the way, and return
    it in sorted order whatever the order of the values.
    """
    node = x.grad_fn
    while node is not None and node.name() in _ORDER_KEEPING:
        node = node.next_functions[0][0]
    if node is None or node.name() != _CONSTRUCTOR:
        return None
    try:
        return node._saved_values.view(-1)
    except RuntimeError:  # freed or changed; PyTorch says so if the backward pass comes this way
        return None


class _Unpack(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: torch.Tensor,
        source: torch.Tensor | None,
        pattern: Pattern,
        slots: torch.Tensor | None,
        values: torch.Tensor,
    ) -> torch.Tensor:
        ctx.set_materialize_grads(False)
        ctx.tensor, ctx.dtype, ctx.pattern, ctx.slots = weakref.ref(x), x.dtype, pattern, slots
        ctx.is_leaf, ctx.source = x.is_leaf, None if source is None else (source.grad_fn, source.dtype)
        return values.detach()

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, seed: torch.Tensor | None) -> tuple[Any, ...]:
        if seed is None:
            return (None,) * 5
        x, pattern, slots = ctx.tensor(), ctx.pattern, ctx.slots
        if ctx.source is None:
            meets_constructor = slots is not None and _follows_constructor(ctx.next_functions[0][0])
        elif meets_constructor := torch._C._will_engine_execute_node(ctx.source[0]):
            # Only PyTorch's way shows the gradient of `x` to hooks and to `autograd.grad(y, (x, values))`.
            is_small = slots is None and math.prod(pattern.shape) <= _SMALL
            if not (is_small or (x is not None and (x.retains_grad or x._backward_hooks))):
                return None, cast(seed if slots is None else seed[slots], ctx.source[1]), None, None, None
        if meets_constructor and slots is not None and pattern.layout != torch.sparse_coo:
            raise OperandError(
                "PyTorch would give the gradient of a CSR or CSC tensor with unsorted or repeated indices "
                "to the wrong values; sort its indices, or build it with torch.sparse_coo_tensor"
            )
        layout = pattern.layout
        if ctx.is_leaf and x is not None and _accumulates(ctx.next_functions[0][0]):
            # PyTorch cannot keep a CSC tensor in `.grad`.
            layout = torch.sparse_coo if layout == torch.sparse_csc else layout
            seed = _with_earlier_gradient(x, pattern, seed)
        return pack(Sparse(pattern, seed.to(ctx.dtype)), layout), None, None, None, None


def _follows_constructor(node: Any) -> bool:
    """Return whether a gradient given to `node` reaches the constructor of a CSR or CSC tensor."""
    waiting, seen = [node], {node, None}
    while waiting and waiting[-1].name() != _CONSTRUCTOR:
        earlier = {following for following, _ in waiting.pop().next_functions} - seen
        seen |= earlier
        waiting += earlier
    return bool(waiting)


def _accumulates(leaf: Any) -> bool:
    """Return whether the backward pass under way adds to the leaf's `.grad`, as `autograd.grad` does not."""
    try:
        return bool(torch._C._will_engine_execute_node(leaf))
    except RuntimeError:
        return False


def _with_earlier_gradient(x: torch.Tensor, pattern: Pattern, seed: torch.Tensor) -> torch.Tensor:
    """Move a sparse half-precision `x.grad` into `seed`, since PyTorch could not add the two."""
    if x.grad is None or x.grad.layout == torch.strided or computed_in(x.dtype) == x.dtype:
        return seed
    earlier, x.grad = unpack(x.grad, "the earlier gradient", False), None
    return seed + earlier.at(pattern)


class _Pack(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: torch.Tensor, pattern: Pattern, layout: torch.layout | None
    ) -> torch.Tensor:
        ctx.set_materialize_grads(False)
        ctx.pattern, ctx.dtype = pattern, values.dtype
        # A kernel's result lies in NumPy's memory, which PyTorch could not resize for `x += y`.
        return pattern.to_torch(values.detach().clone(memory_format=torch.contiguous_format), layout)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, seed: torch.Tensor | None) -> tuple[Any, ...]:
        if seed is None:
            return None, None, None
        pattern = ctx.pattern
        pattern.verify()
        if seed.layout == torch.strided:
            return seed[tuple(torch.from_numpy(pattern.coords()))].reshape(-1), None, None
        return unpack(seed, "the gradient of a sparse result", False).at(pattern).to(ctx.dtype), None, None
