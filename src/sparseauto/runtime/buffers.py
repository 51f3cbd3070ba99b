"""Memory for results and scratch: aligned, and recycled so that a repeated call touches no fresh pages."""

import ctypes
import math
import os
import sys
import weakref
from collections import deque
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.errors import SizeError
from sparseauto.machine import available_memory

_ALIGNMENT = 64
_ALIGNED_FROM = 32 << 10
_RECYCLED_FROM = 512 << 10  # Below this, malloc recycles by itself.
_MOST_BLOCKS = 32
_MOST_BYTES = 1 << 30

# The latest blocks, lent or idle, oldest first, by size and address. A block is idle once the weak reference
# beside it is dead, and belongs to whoever pops it. So there is no lock for a fork to find taken, and no
# finalizer for Ctrl-C to get lost in. A block that drops out is freed with its last array.
_Key = tuple[int, int]
_blocks: dict[_Key, tuple[memoryview, weakref.ref[Any]]] = {}
_freed = deque[int](maxlen=_MOST_BLOCKS)  # the sizes of the latest blocks that had to make room
_in_use = deque[int](maxlen=_MOST_BLOCKS)  # the bytes that were lent out when the latest blocks were made

# All of memory as words, numbered so that an object's address finds the first word after its header.
_WORD = ctypes.sizeof(ctypes.c_size_t)
_words = (ctypes.c_size_t * (sys.maxsize // _WORD)).from_address(object.__basicsize__)


def _address_from_struct(array: NDArray[Any]) -> int:
    """Read the data pointer from NumPy's C struct, which is ten times as quick as asking NumPy."""
    found: int = _words[id(array) // _WORD]
    return found


def _address_from_numpy(array: NDArray[Any]) -> int:
    return array.ctypes.data


_probe = np.empty(2)[1:]
address = _address_from_struct if _address_from_struct(_probe) == _probe.ctypes.data else _address_from_numpy


def empty(shape: tuple[int, ...], dtype: np.dtype[Any], is_scratch: bool = False) -> NDArray[Any]:
    """Return a new array, as `numpy.empty` does. All but small arrays start on a cache line.

    Scratch comes back at the end of the call, so it may lie in a block that is far larger.
    """
    count = math.prod(shape)
    size = count * dtype.itemsize
    try:
        if size < _ALIGNED_FROM:
            return np.empty(shape, dtype)
        if size < _RECYCLED_FROM:
            # Padded in its own dtype: SciPy copies an array that has far fewer elements than its base.
            padded = np.empty(count + _ALIGNMENT, dtype)
            return np.ndarray(shape, dtype, padded, -address(padded) % _ALIGNMENT)
        key, block = (
            _idle_block(size, size + size // 8)
            or (is_scratch and _idle_block(size, _MOST_BYTES))
            or _new_block(size)
        )
    except MemoryError:
        raise SizeError(
            f"a {dtype} array of shape {shape} needs {size:,} bytes, which are not to be had: "
            "ask for a sparse result with format=, set memory_limit=, or work on the operands in parts"
        ) from None
    # NumPy makes a memoryview of its own for the base of `flat`, and every view of the result keeps it alive.
    flat = np.frombuffer(block, dtype, count)
    if len(block) <= _capacity():
        _blocks[key] = block, weakref.ref(flat.base)
    return flat.reshape(shape)


def release() -> None:
    """Free the idle blocks, and let those in use go with their arrays."""
    _blocks.clear()
    _freed.clear()
    _in_use.clear()


def _idle_block(least: int, most: int) -> tuple[_Key, memoryview] | None:
    # The newest block is the likeliest to be in the processor's cache.
    for key, entry in reversed(_blocks.copy().items()):
        # If the entry is no longer the same one, another thread was quicker.
        if least <= key[0] <= most and entry[1]() is None and _blocks.pop(key, None) is entry:
            return key, entry[0]
    return None


def _new_block(size: int) -> tuple[_Key, memoryview]:
    if size > available_memory():  # The system might promise it, and kill the process later.
        raise MemoryError
    _make_room(size)
    try:
        padded = np.empty(size + _ALIGNMENT, np.uint8)
    except MemoryError:
        release()
        padded = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -address(padded) % _ALIGNMENT
    return (size, address(padded)), padded[offset : offset + size].data


def _make_room(size: int) -> None:
    """Free `size` idle bytes, so that the peak is that of live arrays alone, and keep within the bounds.

    A size that was freed before belongs to a loop, which would touch fresh pages in every round. For such a
    size, idle blocks may stay as long as all blocks are within 1.5 times the most that were lately in use.
    """
    owed, blocks = size, _blocks.copy()
    idle = [key for key, (_, user) in blocks.items() if user() is None]
    total = size + sum(key[0] for key in blocks)
    _in_use.append(total - sum(key[0] for key in idle))
    if size in _freed.copy():
        owed = min(size, total - max(_in_use.copy(), default=0) * 3 // 2)
    for key in idle:
        if owed > 0 and _blocks.pop(key, None) is not None:
            owed -= key[0]
            _freed.append(key[0])
    room = _capacity() - size
    if room >= 0:
        for count, key in enumerate(reversed(_blocks.copy()), 2):
            room -= key[0]
            if room < 0 or count > _MOST_BLOCKS:
                _blocks.pop(key, None)


@cache
def _capacity() -> int:
    return min(_MOST_BYTES, available_memory() // 16)


# A child would have to copy the pages anyway.
os.register_at_fork(after_in_child=release)
