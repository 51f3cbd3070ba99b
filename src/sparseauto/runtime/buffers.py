"""Memory for results and scratch: aligned, and recycled so that a repeated call touches no fresh pages."""

import ctypes
import math
import os
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.machine import available_memory

_ALIGNMENT = 64
_ALIGNED_FROM = 32 << 10
_RECYCLED_FROM = 128 << 10  # Below this, malloc recycles by itself.
_MOST_IDLE_BLOCKS = 16
_MOST_IDLE_BYTES = 1 << 30

# Blocks that no array refers to, by id, oldest first. A block belongs to whoever pops it. That needs no
# lock, which a fork, or a garbage collection that returns a block in mid-call, could find taken.
_idle: dict[int, NDArray[np.uint8]] = {}

_word_at = ctypes.c_size_t.from_address
_HEADER = object.__basicsize__


def _address_from_struct(array: NDArray[Any]) -> int:
    """The data pointer is the first field of NumPy's C struct. Reading it there is ten times as quick."""
    return _word_at(id(array) + _HEADER).value


def _address_from_numpy(array: NDArray[Any]) -> int:
    return array.ctypes.data


_probe = np.empty(2)[1:]
address = _address_from_struct if _address_from_struct(_probe) == _probe.ctypes.data else _address_from_numpy


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Like `numpy.empty`. All but small arrays start on a cache line."""
    count = math.prod(shape)
    size = count * dtype.itemsize
    try:
        if size < _ALIGNED_FROM:
            return np.empty(shape, dtype)
        if size < _RECYCLED_FROM:
            # Padded in its own dtype: SciPy copies an array that has far fewer elements than its base.
            padded = np.empty(count + _ALIGNMENT, dtype)
            return np.ndarray(shape, dtype, padded, -address(padded) % _ALIGNMENT)
        block = _take(size + _ALIGNMENT)
    except MemoryError:
        raise SizeError(
            f"a {dtype} array of shape {shape} needs {size:,} bytes, which are not to be had: "
            "ask for a sparse result with format=, set memory_limit=, or work on the operands in parts"
        ) from None
    # Every view of the result keeps `flat` alive, and so the memoryview that is its base.
    flat = np.frombuffer(block.data, dtype, count, -address(block) % _ALIGNMENT)
    weakref.finalize(flat.base, _give_back, block).atexit = False
    return flat.reshape(shape)


def release() -> None:
    """Free the blocks that are kept for reuse."""
    _idle.clear()


def _take(size: int) -> NDArray[np.uint8]:
    # The newest block is the likeliest to be in the processor's cache.
    for key, idle_size in reversed(_idle_sizes()):
        if size <= idle_size <= size + size // 8:
            block = _idle.pop(key, None)
            if block is not None and block.size == idle_size:  # The id may have passed to another block.
                return block
    if size > available_memory():  # The system might promise it, and kill the process later.
        raise MemoryError
    # Making room first keeps the peak at what live arrays alone would reach.
    _shrink(sum(idle_size for _, idle_size in _idle_sizes()) - size)
    try:
        return np.empty(size, np.uint8)
    except MemoryError:
        release()
        return np.empty(size, np.uint8)


def _give_back(block: NDArray[np.uint8]) -> None:
    most_bytes = min(_MOST_IDLE_BYTES, available_memory() // 16)
    if block.size <= most_bytes:
        _idle[id(block)] = block
        _shrink(most_bytes)


def _shrink(most_bytes: int) -> None:
    """Free the oldest idle blocks until the rest are within bounds."""
    for count, (key, size) in enumerate(reversed(_idle_sizes()), 1):
        most_bytes -= size
        if most_bytes < 0 or count > _MOST_IDLE_BLOCKS:
            _idle.pop(key, None)


def _idle_sizes() -> list[tuple[int, int]]:
    return [(key, block.size) for key, block in _idle.copy().items()]


# A child would have to copy the pages anyway.
os.register_at_fork(after_in_child=release)
