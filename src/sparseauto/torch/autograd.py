"""Calls that record gradients. The backward pass is one more such call, so every order works.

Autograd sees dense tensors only: a sparse operand is the vector of its values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from sparseauto.storage import Level, Tensor
from sparseauto.storage.levels import CSR
from sparseauto.torch import modes
from sparseauto.torch.changes import Watch
from sparseauto.torch.derivatives import Differentiated, Question, differentiated
from sparseauto.torch.indices import Indices
from sparseauto.torch.invocation import Invocation, Results, Structure, run
from sparseauto.torch.memory import cast, numpy_dtype
from sparseauto.torch.patterns import DENSE_LEVEL, Pattern


def contract(call: Invocation, values: Sequence[Any]) -> Results:
    """Compute the results of a call, and record it for every kind of differentiation that is under way."""
    if modes.is_transformed():
        function, wanted = _Transformed, tuple([x is not None and modes.may_vary(x) for x in values])
    else:
        function, wanted = _Recorded, tuple([x is not None and x.requires_grad for x in values])
        if not (any(wanted) and torch.is_grad_enabled()):
            return run(call, values)
    if not any(wanted):
        *results, structures = function.apply(call, None, *values)
        return results, structures.all
    derivative = differentiated(call.program, _question(call, values, wanted))
    *outputs, structures = function.apply(call, derivative, *values)
    return outputs[: derivative.results], structures.all[: derivative.results]


def _question(call: Invocation, values: Sequence[Any], wanted: tuple[bool, ...]) -> Question:
    pairs = list(zip(call.structures, values, strict=True))
    shapes = [tuple((x if held is None else held).shape) for held, x in pairs]
    entries = [None if held is None else _entries(held, x) for held, x in pairs]
    if modes.is_traced(values):
        shapes = [tuple(map(modes.example_size, shape)) for shape in shapes]
        entries = [None if count is None else modes.example_size(count) for count in entries]
    dtypes = [x.dtype for x in values if x is not None]
    widest = next((dtype for dtype in dtypes if dtype.is_complex), dtypes[wanted.index(True) % len(dtypes)])
    limit = call.settings.memory_limit
    room = limit // widest.itemsize if isinstance(limit, int) else None
    return Question(
        tuple(shapes), tuple(entries), wanted, torch.finfo(widest).tiny if widest.is_complex else None, room
    )


def _entries(structure: Any, values: Any) -> Any:
    if isinstance(structure, Tensor):
        return None if structure.format.is_dense else structure.nnz
    return values.shape[0]


class _Structures:
    """The structure of each output, in a box that torch.func does not look into."""

    __slots__ = ("all",)

    def __init__(self, structures: list[Structure]) -> None:
        self.all = structures


def _forward(call: Invocation, derivative: Differentiated | None, *values: Any) -> tuple[Any, ...]:
    if derivative is None or not derivative.saved:
        outputs, structures = run(call, values)
        return *outputs, _Structures(structures)
    # A format is for the results, not for what is saved beside them.
    format, saved = call.settings.format, [None] * derivative.saved
    targets = (None,) * derivative.results if format == "dense" else call.targets
    settings = call.settings._replace(format=None) if format else call.settings
    saving = Invocation(derivative.forward, call.structures, settings, targets and (*targets, *saved))
    outputs, structures = run(saving, values)
    if format not in (None, "dense"):
        outputs[: derivative.results], structures[: derivative.results] = run(call, values)
    return *outputs, _Structures(structures)


def _save(
    ctx: Any, call: Invocation, derivative: Differentiated, values: Sequence[Any], outputs: Sequence[Any]
) -> list[Any]:
    """Keep on `ctx` all that a backward pass reads, and return the tensors among it, to be saved."""
    ctx.set_materialize_grads(False)
    ctx.call, ctx.derivative, ctx.output_structures = call, derivative, outputs[-1].all
    ctx.kinds = [None if x is None else (x.shape, x.dtype) for x in values]
    borrowed = [
        values[position]
        for position in derivative.operands
        if type(held := call.structures[position]) is Pattern and held.watch
    ]
    ctx.watch = Watch(borrowed) if borrowed and not modes.is_transformed() else None
    return [values[n] for n in derivative.operands] + [outputs[n] for n in derivative.outputs]


def _gradients(ctx: Any, saved: Sequence[Any], seeds: Sequence[Any]) -> list[Any]:
    """Return the gradient for each operand, or None where it is not wanted."""
    call, derivative, kinds = ctx.call, ctx.derivative, ctx.kinds
    gradients: list[Any] = [None] * len(kinds)
    seeded = tuple([seed is not None for seed in seeds])
    if not any(seeded):
        return gradients
    program, backward = derivative.backward(seeded)
    if ctx.watch:
        ctx.watch.verify()
    for structure in call.structures:
        if type(structure) is Pattern:
            structure.verify()
    if backward.gradients:
        dtype = kinds[backward.gradients[0]][1]
        structures, values = zip(
            *[_operand(ctx, s, saved, seeds, dtype) for s in backward.inputs], strict=True
        )
        targets = tuple([call.structures[position] for position in backward.gradients])
        settings = call.settings._replace(format=None) if call.settings.format else call.settings
        results = contract(Invocation(program, structures, settings, targets), values)[0]
        for position, result in zip(backward.gradients, results, strict=True):
            gradients[position] = cast(result, kinds[position][1])
    for position, is_wanted in enumerate(derivative.wanted):
        if is_wanted and gradients[position] is None:
            gradients[position] = torch.zeros(kinds[position][0], dtype=kinds[position][1])
    return gradients


def _operand(
    ctx: Any, source: Any, saved: Sequence[Any], seeds: Sequence[Any], dtype: torch.dtype
) -> tuple[Structure, Any]:
    """Return the structure and the values of one operand of the backward program."""
    derivative, number = ctx.derivative, source.number
    if source.kind == "seed":
        seed = seeds[number]
        return ctx.output_structures[number], (
            seed if seed.layout == torch.strided else seed.to_dense()
        ).contiguous()
    if source.kind == "output":
        return ctx.output_structures[number], saved[
            len(derivative.operands) + derivative.outputs.index(number)
        ]
    structure, kind = ctx.call.structures[number], ctx.kinds[number]
    if source.kind == "operand":
        return structure, saved[derivative.operands.index(number)]
    if source.kind == "pattern":
        return structure, kind and torch.empty(kind[0], dtype=kind[1])
    extent = (kind[0] if structure is None else structure.shape)[source.mode]
    if source.kind == "ones":
        return None, torch.ones(extent, dtype=dtype)
    steps = np.arange(int(extent) + 1, dtype=np.int32 if extent < 2**31 - 1 else np.int64)
    ones = np.ones(int(extent), numpy_dtype(dtype))
    return Tensor.trusted((len(ones),) * 2, CSR, (DENSE_LEVEL, Level(steps, steps[:-1])), ones), None


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Invocation, derivative: Differentiated, *values: Any) -> tuple[Any, ...]:
        outputs = _forward(call, derivative, *values)
        # A traced graph's indices are saved only so that PyTorch notices a change in them.
        indices = [x for held in call.structures if type(held) is Indices for x in held.tensors]
        ctx.save_for_backward(*_save(ctx, call, derivative, values, outputs), *indices)
        return outputs

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *seeds: Any) -> tuple[Any, ...]:
        return None, None, *_gradients(ctx, ctx.saved_tensors, seeds[:-1])


class _Transformed(torch.autograd.Function):
    """`_Recorded` in the form that torch.func needs, which costs more in each call."""

    forward = staticmethod(_forward)
    backward = staticmethod(_Recorded.backward)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        call, derivative, *values = inputs
        ctx.output_kinds = [(x.shape, x.dtype) for x in outputs[:-1]]
        if derivative is None:
            ctx.mark_non_differentiable(*outputs[:-1])
            return
        saved = _save(ctx, call, derivative, values, outputs)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def jvp(ctx: Any, _call: None, _derivative: None, *tangents: Any) -> tuple[Any, ...]:
        """Transpose the backward program, which is linear in its seeds, by differentiating it."""
        moved = [position for position, tangent in enumerate(tangents) if tangent is not None]
        zeros = {
            number: torch.zeros(shape, dtype=dtype)
            for number, (shape, dtype) in enumerate(ctx.output_kinds)
            if dtype.is_floating_point or dtype.is_complex
        }

        def backward(seeds: dict[int, torch.Tensor]) -> list[torch.Tensor]:
            gradients = _gradients(ctx, saved, list(map(seeds.get, range(len(ctx.output_kinds)))))
            return [gradients[position] for position in moved]

        # An enclosing jvp must follow this computation, but the present one must not, or it would never end.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
            [found] = torch.func.vjp(backward, zeros)[1]([tangents[position] for position in moved])
        return *map(found.get, range(len(ctx.output_kinds))), None

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[Any], call: Invocation, derivative: Any, *values: Any
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        boxes: list[_Structures] = []

        def one(*slices: Any) -> list[torch.Tensor]:
            *outputs, structures = _Transformed.apply(call, derivative, *slices)
            boxes.append(structures)
            return list(outputs)

        outputs = batched(one, values, dims[2:], info.batch_size)
        return (*outputs, boxes[0]), (*[0] * len(outputs), None)


def batched(
    function: Callable[..., Sequence[torch.Tensor]], values: Sequence[Any], dims: Sequence[Any], size: int
) -> list[torch.Tensor]:
    """Call `function` on each slice of the values that have a batch dimension, and stack its results."""
    # An empty batch still needs the shapes of the results; its sum is a slice of zeros.
    slices = [
        [x] * max(size, 1) if dim is None else x.unbind(dim) if size else [x.sum(dim, dtype=x.dtype)]
        for x, dim in zip(values, dims, strict=True)
    ]
    return [torch.stack(results)[:size] for results in zip(*map(function, *slices), strict=True)]
