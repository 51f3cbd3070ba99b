"""MATLAB's `.mat` files, through SciPy."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from sparseauto.errors import FileError, OperandError, OperandTypeError
from sparseauto.files.streams import OpenFile
from sparseauto.storage import Tensor, as_tensor

MATLAB_MAGIC = b"MATLAB"


def read_matlab(source: OpenFile) -> Tensor:
    """Return SuiteSparse's `Problem.A`, or else the file's only sparse matrix, or its only numeric array."""
    from scipy.io import loadmat  # slow to import

    if source.peek(10) == b"MATLAB 7.3":
        raise FileError(
            f"{source.name} is in MATLAB's version 7.3 (HDF5), which SciPy cannot read; "
            "save it with -v7, or download the Matrix Market form"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(source.stream, spmatrix=False)
    except Exception as error:  # SciPy's reader raises many kinds.
        raise FileError(f"{source.name} is damaged, or is not a MATLAB file: {error}") from None
    variables = {name: _matrix(value) for name, value in variables.items() if not name.startswith("__")}
    sparse = [name for name, value in variables.items() if scipy.sparse.issparse(value)]
    numeric = [name for name, x in variables.items() if isinstance(x, np.ndarray) and x.dtype.kind in "biufc"]
    if len(found := sparse or numeric) != 1:
        raise FileError(
            f"{source.name} holds {', '.join(found) or 'no matrix'}; "
            "load it with scipy.io.loadmat, and pass the variable that you want to sparseauto.tensor"
        )
    try:
        return as_tensor(variables[found[0]], f"{source.name}: {found[0]}")
    except (OperandError, OperandTypeError) as error:
        raise FileError(str(error)) from None


def _matrix(variable: Any) -> Any:
    """Take the field `A` out of a struct."""
    is_struct = (
        isinstance(variable, np.ndarray) and variable.size == 1 and "A" in (variable.dtype.names or ())
    )
    return variable["A"].item() if is_struct else variable
