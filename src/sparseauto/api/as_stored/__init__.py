"""Running a product on a COO, BSR or DIA operand as it is stored.

Converting such an operand costs as much as ten or more products. So the call is restated over level formats
and strided views that need no copy, and is compiled like any other. The search may still convert.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparseauto.api.as_stored.blocks import by_blocks
from sparseauto.api.as_stored.coordinates import by_coordinates
from sparseauto.api.as_stored.diagonals import by_diagonals
from sparseauto.api.as_stored.plain import Evaluate, Job, plain_product
from sparseauto.api.operands import is_plain
from sparseauto.errors import Error
from sparseauto.reporting import logger
from sparseauto.storage.families import adapter_of
from sparseauto.storage.views import BlockRows, Coordinates, Diagonals

# Each returns the result, or None if it cannot read these arrays.
_WAYS: dict[type, Callable[[Any, Job], Any]] = {
    Coordinates: by_coordinates,
    BlockRows: by_blocks,
    Diagonals: by_diagonals,
}


def run_as_stored(text: str, operands: Sequence[Any], out: NDArray[Any] | None, evaluate: Evaluate) -> Any:
    """Return the result of a call with one sparse operand, or None if the usual way must take over."""
    others = [n for n, x in enumerate(operands) if type(x) is not np.ndarray and not _is_dense(x)]
    adapter = adapter_of(operands[others[0]]) if len(others) == 1 else None
    stored = adapter.stored(operands[others[0]]) if adapter else None
    if stored is None or not is_plain(stored.values):
        return None
    [place] = others
    given = [x if n == place else np.asarray(x) for n, x in enumerate(operands)]
    kinds = tuple([(len(x.shape), x.dtype) for x in given])
    try:
        product = plain_product(text, kinds, place, None if out is None else out.dtype)
        return product and _WAYS[type(stored)](stored, Job(product, given, out, evaluate))
    except Error as error:  # The usual way reports it, in the caller's own terms.
        logger.debug("%s cannot run as stored: %s", text, error)
        return None


def _is_dense(x: object) -> bool:
    return isinstance(x, np.ndarray | np.generic | int | float | complex)
