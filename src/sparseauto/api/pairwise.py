"""NumPy's `tensordot` and `transpose` as einsums, which makes sparseauto a backend of opt_einsum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from sparseauto.api.contract import einsum
from sparseauto.errors import OperandError, OperandTypeError


def tensordot(a: Any, b: Any, axes: int | Sequence[int | Sequence[int]] = 2) -> Any:
    """Return what `numpy.tensordot` computes, on any operands that `einsum` takes."""
    first, second = np.shape(a), np.shape(b)
    if isinstance(axes, int | np.integer) and axes >= 0:
        axes = range(-axes, 0), range(axes)
    try:
        of_a, of_b = axes  # type: ignore[misc]
    except (TypeError, ValueError):
        raise OperandError(f"axes must be a count, or the axes of a and those of b, not {axes!r}") from None
    of_a, of_b = _modes(of_a, len(first)), _modes(of_b, len(second))
    if [first[mode] for mode in of_a] != [second[mode] for mode in of_b]:
        raise OperandError(
            f"axes {of_a} of shape {first} and axes {of_b} of shape {second} differ in extent; "
            "pair each summed axis with one of the same extent"
        )
    shared = dict(zip(of_b, of_a, strict=True))
    left = list(range(len(first)))
    right = [shared.get(mode, len(first) + mode) for mode in range(len(second))]
    return einsum(a, left, b, right, [label for label in left + right if label not in of_a])


def transpose(a: Any, axes: Sequence[int] | None = None) -> Any:
    """Return a copy of `a` with its modes in the order `axes`, by default reversed."""
    modes = tuple(range(len(np.shape(a))))
    order = modes[::-1] if axes is None else _modes(axes, len(modes))
    if len(order) != len(modes):
        raise OperandError(f"axes={axes!r} must name each of the {len(modes)} modes once")
    return einsum(a, modes, order)


def _modes(axes: Any, ndim: int) -> tuple[int, ...]:
    try:
        return tuple(normalize_axis_tuple(axes, ndim))
    except TypeError:
        raise OperandTypeError(f"axes must be whole numbers, not {axes!r}") from None
    except ValueError as error:
        raise OperandError(
            f"{axes!r} are not distinct axes of an operand with {ndim} modes: {error}"
        ) from None
