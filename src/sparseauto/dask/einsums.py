"""`einsum` on partitioned operands."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from dask.base import tokenize
from numpy.typing import DTypeLike

import sparseauto as sa
from sparseauto.api.options import Options
from sparseauto.dask.alignment import aligned, checked_operands, common_cuts, require_few
from sparseauto.dask.chunks import total
from sparseauto.dask.graph import Work, blockwise, bound_in_miniature, refuse_out, result_kinds
from sparseauto.formats import Format
from sparseauto.notation.nodes import accesses
from sparseauto.notation.subscripts import parse_subscripts, split_call


def einsum(
    subscripts: Any,
    *operands: Any,
    out: None = None,
    dtype: DTypeLike | None = None,
    format: str | Format | None = None,
    threads: int | None = None,
    memory_limit: int | None = None,
    optimize: Any = None,
    order: str | None = "K",
    casting: str = "safe",
) -> Any:
    """Return `sparseauto.einsum` as a lazy Dask array. Operands are Dask arrays or plain ones.

    `threads` and `memory_limit` apply to each block. `optimize` and `order` are accepted and have no effect.
    """
    subscripts, operands = split_call(subscripts, *operands)
    refuse_out(out)
    options = Options(dtype, format, threads, memory_limit, order, casting).checked()
    given = checked_operands(operands)
    expression = parse_subscripts(subscripts, tuple(x.array.ndim for x in given))
    terms, kept = [access.indices for access in accesses(expression.value)], expression.result.indices
    cuts = common_cuts(given, terms)
    require_few(cuts.values())

    binding = bound_in_miniature(subscripts, given, options)
    [kind] = result_kinds(binding, given)
    # Partial results stay as precise as the kernel's own sums.
    partial_kind = kind._replace(dtype=binding.kernel_dtype, family=kind.family and "tensor")
    arrays = [aligned(x, n, [cuts[index] for index in terms[n]]) for n, x in enumerate(given)]
    name = "einsum-" + tokenize(subscripts, [x.name for x in arrays], repr(options), repr(kind))
    settings = options._replace(dtype=binding.kernel_dtype, format=binding.format if kind.family else "dense")
    work = Work(partial(_contracted, subscripts, settings), partial(total, partial_kind))
    return blockwise(name, work, arrays, terms, cuts, kept, kind, options.threads)


def _contracted(subscripts: str, options: Options, threads: int, _: Mapping[str, range], *blocks: Any) -> Any:
    return sa.einsum(
        subscripts,
        *blocks,
        dtype=options.dtype,
        format=options.format,
        threads=threads,
        memory_limit=options.memory_limit,
        casting="unsafe",  # The caller's rule was applied when the graph was built.
    )
