"""The state of a reduction over one block of its indices, and how two such states merge."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sparseauto.storage import Array, Entries, Tensor, family, from_entries, tensor

# Of two values that are both over some positions. The others need more than the values.
_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "sum": np.add,
    "max": np.maximum,
    "min": np.minimum,
    "any": np.maximum,
    "all": np.minimum,
    "logsumexp": np.logaddexp,
}


class PartialState(NamedTuple):
    """Each array is dense or sparse. Over no positions, the value is the reduction's `empty`."""

    value: Any
    reached: Any  # not zero where the pattern has positions, and for a mean their number; None without one
    modes: tuple[int, ...]  # of the value, along which `reached` varies
    weight: int  # the number of coordinates in the reduced indices that no pattern has
    extreme: Any = None  # for argmax and argmin, the value that was found
    offset: int = 0  # and the coordinate from which that search counted


def merged(operator: str, *states: PartialState) -> PartialState:
    """Merge the states of blocks that follow one another in the reduced indices."""
    with np.errstate(all="ignore"):  # as quiet as the kernels
        return reduce(lambda one, other: _merged_pair(operator, one, other), states)


def value_of(state: PartialState) -> Any:
    return state.value


def _merged_pair(operator: str, one: PartialState, other: PartialState) -> PartialState:
    shape, dtype, coords = one.value.shape, one.value.dtype, _union(one.value, other.value)
    every = tuple(range(len(shape)))
    x, y = (_at(state.value, every, coords, len(shape)) for state in (one, other))
    in_x, in_y = (
        np.array(1) if s.reached is None else _at(s.reached, s.modes, coords, len(shape))
        for s in (one, other)
    )
    has_x, has_y, extreme = in_x != 0, in_y != 0, None
    if operator == "mean":
        in_x, in_y = in_x * float(one.weight), in_y * float(other.weight)
        share = (in_y / (in_x + in_y)).real
        both = x * (1 - share) + y * share
    elif one.extreme is not None:
        x, y = np.where(has_x, x + one.offset, x), np.where(has_y, y + other.offset, y)
        a, b = (_at(state.extreme, every, coords, len(shape)) for state in (one, other))
        # The first of equal values wins, and the first NaN beats everything.
        is_later = (a == a) & ((b != b) | (b > a if operator == "argmax" else b < a))
        both, extreme = np.where(is_later, y, x), np.where(has_x & ~(has_y & is_later), a, b)
    else:
        both = _COMBINE[operator](x, y)
    value = np.where(has_x & has_y, both, np.where(has_x, x, y)).astype(dtype, copy=False)
    reached, weight = None, one.weight + other.weight
    if one.reached is not None:
        reached, weight = _reached_by_both(one, other, is_counted=operator == "mean"), 1
    extreme = None if extreme is None else _placed(extreme, shape, coords)
    return PartialState(_placed(value, shape, coords), reached, one.modes, weight, extreme)


def _reached_by_both(one: PartialState, other: PartialState, *, is_counted: bool) -> Any:
    shape, coords = one.reached.shape, _union(one.reached, other.reached)
    x, y = (_at(state.reached, tuple(range(len(shape))), coords, len(shape)) for state in (one, other))
    return _placed(
        x * float(one.weight) + y * float(other.weight) if is_counted else (x != 0) | (y != 0), shape, coords
    )


def _union(one: Any, other: Any) -> Sequence[Array] | None:
    """Return the coordinates at which either sparse array has an entry, or None for dense arrays."""
    if not family(one):
        return None
    pairs = zip(tensor(one).coords, tensor(other).coords, strict=True)
    coords = [np.concatenate(pair) for pair in pairs]
    return from_entries(Entries(one.shape, coords, np.ones(len(coords[0]), bool)), "coo", owned=True).coords


def _at(x: Any, modes: tuple[int, ...], coords: Sequence[Array] | None, ndim: int) -> Array:
    """Return the elements of `x`, whose modes are `modes` of the value, at `coords` or else everywhere."""
    if coords is None:
        dense = tensor(x).to_numpy() if family(x) else np.asarray(x)
        return np.expand_dims(dense, [mode for mode in range(ndim) if mode not in modes])
    wanted = tuple(coords[mode] for mode in modes)
    return _looked_up(tensor(x, "coo"), wanted) if family(x) else np.asarray(np.asarray(x)[wanted])


def _looked_up(x: Tensor, wanted: Sequence[Array]) -> Array:
    if not x.nnz:
        return np.zeros(len(wanted[0]), x.dtype)
    both = np.concatenate([x.coords, wanted], axis=1)
    try:
        keys = np.ravel_multi_index(tuple(both), x.shape)
    except ValueError:  # too many cells to number
        keys = np.unique(both, axis=1, return_inverse=True)[1].ravel()
    own, sought = np.split(keys, [x.nnz])
    places = np.minimum(np.searchsorted(own, sought), x.nnz - 1)
    return np.where(own[places] == sought, x.values[places], x.dtype.type(0))


def _placed(values: Array, shape: tuple[int, ...], coords: Sequence[Array] | None) -> Any:
    return np.asarray(values)[()] if coords is None else from_entries(Entries(shape, coords, values))
