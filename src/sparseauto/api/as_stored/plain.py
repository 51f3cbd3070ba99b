"""The calls that can be restated: sums of one product, with one sparse factor and a dense result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.dtypes import DType
from sparseauto.api.inputs import casts_linearly
from sparseauto.notation import is_formula, parse
from sparseauto.notation.nodes import Access, Constant, Product, Sum
from sparseauto.notation.text import show

Indices = tuple[int, ...]
Evaluate = Callable[
    [str, Sequence[Any], Any], Any
]  # takes a formula, operands and `out`; the result is dense


class PlainProduct(NamedTuple):
    """Each operand occurs once, without a repeated index. Indices are numbered from 0."""

    result: Indices
    operands: tuple[Indices, ...]
    constants: tuple[str, ...]
    place: int  # of the sparse operand

    @property
    def unused_index(self) -> int:
        return 1 + max(index for indices in self.operands for index in indices)


class Job(NamedTuple):
    """One call of a plain product."""

    product: PlainProduct
    operands: list[Any]
    out: NDArray[Any] | None
    evaluate: Evaluate

    def extents(self) -> dict[int, int] | None:
        """Return the extent of each index, or None if two shapes disagree."""
        extents: dict[int, int] = {}
        for indices, x in zip(self.product.operands, self.operands, strict=True):
            for index, extent in zip(indices, x.shape, strict=True):
                if extents.setdefault(index, extent) != extent:
                    return None
        fits = self.out is None or self.out.shape == tuple(extents[index] for index in self.product.result)
        return extents if fits else None


@lru_cache(256)
def plain_product(
    text: str, kinds: tuple[tuple[int, DType], ...], place: int, out: DType | None
) -> PlainProduct | None:
    """Return the call as a plain product, if it is one. `kinds` has each operand's `ndim` and dtype."""
    ndims, dtypes = zip(*kinds, strict=True)
    expression = parse(text, None if is_formula(text) else ndims)
    body = expression.value.body if isinstance(expression.value, Sum) else expression.value
    factors = body.factors if isinstance(body, Product) else (body,)
    uses = [factor for factor in factors if isinstance(factor, Access)]
    constants = tuple(f"({show(factor)})" for factor in factors if isinstance(factor, Constant))
    is_product = len(uses) + len(constants) == len(factors) and not expression.definitions
    if not is_product or tuple(use.name for use in uses) != expression.operands:
        return None
    numbers = {index: n for n, index in enumerate(dict.fromkeys(i for use in uses for i in use.indices))}
    result, *terms = (tuple(map(numbers.__getitem__, use.indices)) for use in (expression.result, *uses))
    if tuple(len(set(term)) for term in terms) != ndims or len(set(result) & set(terms[place])) > 1:
        return None

    # Duplicate entries are multiplied first and added later, in the dtype of the result.
    numeric = [*dtypes, *([] if out is None else [out])]
    if any(dtype.kind not in "biufc" for dtype in numeric):
        return None
    common = np.result_type(*numeric, *[1.0] * bool(constants))
    is_exact = common != np.float16 and casts_linearly(dtypes[place], common)
    return PlainProduct(result, tuple(terms), constants, place) if is_exact else None


@lru_cache(256)
def formula(product: PlainProduct) -> str:
    """Return the text of a product."""

    def access(name: str, indices: Indices) -> str:
        return f"{name}({','.join(f'i{index}' for index in indices)})" if indices else name

    factors = [access(f"B{n}", indices) for n, indices in enumerate(product.operands)]
    return f"{access('A', product.result)} = {' * '.join([*product.constants, *factors])}"
