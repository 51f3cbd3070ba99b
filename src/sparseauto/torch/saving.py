"""Which intermediate of a product to save for the backward pass, which would otherwise compute it again.

Saving one makes the product two contractions. Autograd then also shares the intermediate's own gradient
among the factors that made it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from sparseauto.api import options as api_options
from sparseauto.api.binding import bind
from sparseauto.api.operands import describe
from sparseauto.api.recent import Recent
from sparseauto.ir.statements import temporary_names
from sparseauto.ir.tree import Stmt, leaves, reads
from sparseauto.notation.nodes import Access, Expression, Node, Product, Sum, accesses, free_indices
from sparseauto.notation.text import show
from sparseauto.pipeline import chosen
from sparseauto.storage import Tensor
from sparseauto.torch.autograd import Options, as_array, contract, patterns_and_values
from sparseauto.torch.derivative import summed, with_extents
from sparseauto.torch.patterns import Pattern


class Half(NamedTuple):
    formula: str
    positions: tuple[int, ...]  # of its operands; the intermediate comes after the product's own


_known = Recent[tuple[Half, ...]](256)


def contract_saving(text: str, operands: Sequence[Any], options: Options) -> Any:
    """`contract`, in as many steps as it takes to save the intermediates that gradients will want."""
    patterns, values = patterns_and_values(operands)
    wanted = tuple(isinstance(x, torch.Tensor) and x.requires_grad for x in values)
    if len(operands) < 3 or not any(wanted) or not torch.is_grad_enabled():
        return contract(text, operands, options)
    key = text, options, wanted, *map(_kind, patterns, values)
    try:
        halves = _known.get(key)
    except TypeError:  # an unhashable option, which `_halves` names
        halves = None
    if halves is None:
        halves = _known.keep(key, _halves(text, list(map(as_array, patterns, values)), wanted, options))
    if not halves:
        return contract(text, operands, options)
    known = list(operands)
    for formula, positions in halves:
        known.append(
            contract_saving(formula, [known[at] for at in positions], replace(options, format="dense"))
        )
    return known[-1]


def _kind(pattern: Pattern | None, x: Any) -> Hashable:
    """All of an operand that decides what may be saved, and whether the result is dense."""
    stored = x if isinstance(x, Tensor) else pattern
    return x.dtype, x.shape, None if stored is None else (stored.shape, stored.format)


def _halves(text: str, arrays: list[Any], wanted: tuple[bool, ...], options: Options) -> tuple[Half, ...]:
    """Nothing, or the two formulas on either side of a temporary that the search chose."""
    shapes = tuple(x.shape for x in arrays)
    settings = api_options.Options(
        None, options.format, options.threads, options.memory_limit, "K", "safe"
    ).checked()
    arrays = describe(arrays)[0]
    binding = bind(text, arrays, settings, None)
    expression, extents = with_extents(text, shapes)
    result, value, names = expression.result, expression.value, expression.operands
    if not (isinstance(value, Sum) and isinstance(value.body, Product)) or binding.is_sparse:
        return ()
    # What is saved is never larger than a dense array that the caller has anyway.
    room = max([math.prod(map(extents.__getitem__, result.indices)), *(_dense_size(x) for x in arrays)])
    if options.memory_limit is not None:
        room = min(room, options.memory_limit // arrays[0].dtype.itemsize)

    def gradients(factors: tuple[Node, ...]) -> int:
        return sum(wanted[names.index(access.name)] for access in accesses(Product(factors)))

    for sources in _sources(chosen(binding, arrays, settings).schedule.root):
        inside = tuple(f for f in value.body.factors if (used := _names(f)) and used <= sources)
        outside = tuple(f for f in value.body.factors if f not in inside)
        later = {*result.indices, *free_indices(Product(outside))}
        kept = tuple(index for index in free_indices(Product(inside)) if index in later)
        saves_work = len(inside) > 1 and kept != free_indices(Product(inside)) and _names(Product(outside))
        is_reused = gradients(outside) > 0 or gradients(inside) > 1
        if saves_work and is_reused and math.prod(map(extents.__getitem__, kept)) <= room:
            saved = Access.dense(next(temporary_names(expression)), kept)
            parts = (
                Expression(saved, summed(Product(inside), kept)),
                Expression(result, summed(Product((*outside, saved)), result.indices)),
            )
            return tuple(Half(show(p), tuple(map((*names, saved.name).index, p.operands))) for p in parts)
    return ()


def _sources(root: Stmt) -> Iterator[set[str]]:
    """The operands that go into each tensor that `root` computes, the last first."""
    sources: dict[str, set[str]] = {}
    for leaf in leaves(root):
        found = sources.setdefault(leaf.target.name, set())
        found.update(name for read in reads(leaf) for name in sources.get(read.name, {read.name}))
    return reversed(sources.values())


def _names(node: Node) -> set[str]:
    return {access.name for access in accesses(node)}


def _dense_size(x: Any) -> int:
    return int(x.size) if isinstance(x, np.ndarray) else 0
