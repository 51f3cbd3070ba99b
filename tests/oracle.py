"""NumPy on dense copies, as the judge of every result."""

import os

import numpy as np
import scipy.sparse as sp

import sparseauto as sa


def dense(x):
    if isinstance(x, sa.Tensor):
        return x.to_numpy()
    return x.toarray() if sp.issparse(x) else np.asarray(x)


def is_sparse(x):
    return sp.issparse(x) or (isinstance(x, sa.Tensor) and not x.format.is_dense)


def pattern(x):
    """True where `x` stores an entry, even a zero."""
    if not is_sparse(x):
        return np.ones(np.shape(dense(x)), bool)
    stored = np.zeros(x.shape, bool)
    stored[sa.tensor(x).coords] = True
    return stored


def assert_same(result, expected):
    result, expected = dense(result), np.asarray(expected)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    if expected.dtype.kind in "biu":
        np.testing.assert_array_equal(result, expected)
    else:
        tolerance = 1e3 * np.finfo(expected.dtype).eps
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=1)
        np.testing.assert_allclose(result, expected, rtol=tolerance, atol=tolerance * scale)


def assert_canonical(result):
    """Sorted, unique and in range, judged without trusting any flag."""
    if isinstance(result, sa.Tensor):
        coords = [result.coords[mode] for mode in result.format.order]
    else:
        coords = result.tocoo().coords[:: -1 if result.format == "csc" else 1]
    entries = list(zip(*(column.tolist() for column in coords), strict=True))
    assert entries == sorted(set(entries))


def check_einsum(subscripts, *operands, run=None, **options):
    """Runs `sa.einsum`, or `run`, and compares values, dtype and pattern with NumPy's."""
    result = run(*operands) if run else sa.einsum(subscripts, *operands, **options)
    assert_same(result, np.einsum(subscripts, *map(dense, operands), dtype=options.get("dtype")))
    if is_sparse(result):
        assert_canonical(result)
        if "format" not in options:
            np.testing.assert_array_equal(pattern(result), np.einsum(subscripts, *map(pattern, operands)))
    return result


def random_sparse(shape, density=0.2, seed=0, dtype=float):
    """A `coo_array` of small whole numbers, so that sums are exact in every dtype."""
    rng = np.random.default_rng(seed)
    coords = np.nonzero(rng.random(shape) < density)
    return sp.coo_array((rng.integers(1, 4, len(coords[0])).astype(dtype), coords), shape=shape)


def random_dense(*shape, seed=0, dtype=float):
    values = np.random.default_rng([seed, *shape]).integers(-3, 4, shape)
    return (values + 1j * values[..., ::-1] if np.dtype(dtype).kind == "c" and shape else values).astype(
        dtype
    )


def seeds(count):
    """The seeds of a quick random test. SPARSEAUTO_TEST_EXAMPLES asks for more."""
    return range(int(os.environ.get("SPARSEAUTO_TEST_EXAMPLES", count)))
