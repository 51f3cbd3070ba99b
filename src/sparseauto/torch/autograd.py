"""Contractions that record gradients. Each backward pass calls these again, so every order works.

Between `unpack` and `pack` a sparse tensor is a vector of values, and autograd sees dense tensors only.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import torch

import sparseauto as sa
from sparseauto.notation import is_formula
from sparseauto.notation.text import show
from sparseauto.torch import derivative
from sparseauto.torch.patterns import Pattern, Sparse, from_result, from_torch, identity


@dataclass(frozen=True, slots=True)
class Options:
    """`layout` is that of a sparse matrix result."""

    format: str | None
    threads: int | None
    memory_limit: int | None
    layout: torch.layout


def contract(text: str, operands: Sequence[Any], options: Options, onto: Pattern | None = None) -> Any:
    """A dense tensor or a `Sparse`, from those and constant `sa.Tensor`s. `onto` fixes its pattern."""
    patterns, values = patterns_and_values(operands)
    result, pattern = _Contract.apply(text, patterns, options, onto, *values)
    return result if pattern is None else Sparse(pattern, result)


def patterns_and_values(operands: Sequence[Any]) -> tuple[tuple[Pattern | None, ...], list[Any]]:
    patterns = tuple(x.pattern if isinstance(x, Sparse) else None for x in operands)
    return patterns, [x.values if isinstance(x, Sparse) else x for x in operands]


def unpack(x: torch.Tensor, name: str) -> Sparse:
    entries = from_torch(x, name)
    return Sparse(entries.pattern, _Unpack.apply(x, entries)) if x.requires_grad else entries


def pack(entries: Sparse) -> torch.Tensor:
    return _Pack.apply(entries.values, entries.pattern)


class _Unpack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, entries: Sparse) -> torch.Tensor:
        ctx.set_materialize_grads(False)
        ctx.pattern, values = entries
        return values

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, seed: torch.Tensor | None) -> tuple[Any, ...]:
        return None if seed is None else pack(Sparse(ctx.pattern, seed)), None


class _Pack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: torch.Tensor, pattern: Pattern) -> torch.Tensor:
        ctx.set_materialize_grads(False)
        ctx.pattern = pattern
        return pattern.to_torch(values.detach().contiguous())

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, seed: torch.Tensor | None) -> tuple[Any, ...]:
        if seed is None:
            return None, None
        if seed.layout == torch.strided:
            return seed[tuple(torch.from_numpy(ctx.pattern.coords()))], None
        return unpack(seed, "the gradient of a sparse result").at(ctx.pattern), None


class _Contract(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        text: str,
        patterns: tuple[Pattern | None, ...],
        options: Options,
        onto: Pattern | None,
        *values: Any,
    ) -> tuple[torch.Tensor, Pattern | None]:
        arrays = list(map(as_array, patterns, values))
        result = (sa.evaluate if is_formula(text) else sa.einsum)(
            text,
            *arrays,
            format=options.format if onto is None else onto.format,
            threads=options.threads,
            memory_limit=options.memory_limit,
        )
        if isinstance(result, np.ndarray | np.generic):
            found = torch.from_numpy(np.asarray(result))
        elif onto is None:
            onto, found = from_result(result, options.layout)
        else:
            found = from_result(result, onto.layout).at(onto)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(x if isinstance(x, torch.Tensor) else None for x in values))
        ctx.constants = [None if isinstance(x, torch.Tensor) else x for x in values]
        ctx.text, ctx.options, ctx.patterns, ctx.pattern = text, options, patterns, onto
        ctx.shapes = tuple(x.shape for x in arrays)
        return found, onto

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, seed: torch.Tensor | None, _: None) -> tuple[Any, ...]:
        if seed is None:
            return (None,) * len(ctx.needs_input_grad)
        saved = ctx.saved_tensors
        seed = seed.to_dense().contiguous()
        known = {derivative.SEED: seed if ctx.pattern is None else Sparse(ctx.pattern, seed)}
        for position, (pattern, x, constant) in enumerate(
            zip(ctx.patterns, saved, ctx.constants, strict=True)
        ):
            x = constant if x is None else x
            known[f"{derivative.OPERAND}{position}"] = x if pattern is None else Sparse(pattern, x)
        dtype = reduce(torch.promote_types, (x.dtype for x in saved if x is not None))
        tiny = torch.finfo(dtype).tiny if dtype.is_complex else None
        needed = ctx.needs_input_grad[-len(saved) :]
        gradients = [
            _gradient(ctx, position, x, known, tiny) if needed[position] else None
            for position, x in enumerate(saved)
        ]
        return None, None, None, None, *gradients


def as_array(pattern: Pattern | None, x: Any) -> Any:
    if isinstance(x, sa.Tensor):
        return x
    return x.numpy(force=True) if pattern is None else pattern.to_scipy(x.contiguous().numpy(force=True))


def _gradient(ctx: Any, position: int, x: torch.Tensor, known: dict[str, Any], tiny: float | None) -> Any:
    pattern = ctx.patterns[position]
    formulas, extents = _formulas(ctx.text, ctx.shapes, position, pattern is not None, tiny)
    options = replace(ctx.options, format="dense")

    def operand(name: str) -> Any:
        if name in known:
            return known[name]
        if name == derivative.PATTERN:
            return Sparse(pattern, x.new_ones(pattern.nnz))
        if name.startswith(derivative.ONES):
            return x.new_ones(extents[name.removeprefix(derivative.ONES)])
        return identity(extents[name.removeprefix(derivative.IDENTITY)], x.dtype)

    total = None
    for formula, names in formulas:
        term = contract(formula, [operand(name) for name in names], options, pattern)
        term = term if pattern is None else term.values
        total = term if total is None else total + term
    if total is None:
        return torch.zeros_like(x)
    return (total if x.is_complex() else total.real).to(x.dtype)


@lru_cache(256)
def _formulas(
    text: str, shapes: derivative.Shapes, position: int, sparse: bool, tiny: float | None
) -> tuple[list[tuple[str, tuple[str, ...]]], dict[str, int]]:
    """Each term of a gradient with the names of its operands, and the extent of each index."""
    expression, extents = derivative.with_extents(text, shapes)
    terms = derivative.gradient(expression, position, sparse=sparse, tiny=tiny)
    return [(show(term), term.operands) for term in terms], extents
