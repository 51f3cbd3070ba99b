"""Bad input gets an error that names its cause, and never reaches a kernel."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, random_dense, random_sparse

import sparseauto as sa

B, X = random_sparse((6, 5), 0.5).tocsr(), random_dense(5, 3)


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "message"),
    [
        (
            ("ij,jk->ik", B, np.ones((4, 3))),
            {},
            ValueError,
            "'j' has extent 5 in operand 0 .* but 4 in operand 1",
        ),
        (("ii->i", B), {}, ValueError, "extents 6 and 5"),
        (("ij,jk->iz", B, X), {}, ValueError, "'z' appears in no operand"),
        (("ijk,jk->ik", B, X), {}, ValueError, "has 2 modes"),
        (("ij",), {}, ValueError, "at least one operand"),
        (("ij,j->i", B, list("abcde")), {}, TypeError, "C has dtype"),
        (("ij,j->i", B, None), {}, ValueError, "has 0 modes"),
        (("ij,jk->ik", B, [[1], [2, 3]]), {}, ValueError, "operand 1 .C. cannot be read"),
        (("ij,jk->ik", B, X), {"dtype": "float32"}, TypeError, "casting='safe'"),
        (("ij,jk->ik", B, X), {"out": np.empty((6, 3), "float32")}, TypeError, "to fit out"),
        (("ij,jk->ik", B, X), {"out": np.empty((3, 6))}, ValueError, r"out has shape \(3, 6\)"),
        (("ij,jk->ik", B, X), {"out": np.broadcast_to(0.0, (6, 3))}, ValueError, "read-only"),
        (("ij,jk->ik", B, X), {"out": B}, TypeError, "out must be a NumPy array"),
        (("ij,jk->ik", B, X), {"format": "ell"}, ValueError, "not a format"),
        (("ij,jk->ik", B, X), {"format": ["d", "s"]}, TypeError, "format must be"),
        (("ij,jk->ik", B, X), {"threads": 0}, ValueError, "threads must be at least 1"),
        (("ij,jk->ik", B, X), {"memory_limit": "1GB"}, TypeError, "memory_limit must be a whole number"),
        (("ij,jk->ik", B, X), {"order": "Z"}, ValueError, "order must be"),
    ],
)
def test_bad_calls(arguments, options, kind, message):
    with pytest.raises(kind, match=message) as refusal:
        sa.einsum(*arguments, **options)
    assert isinstance(refusal.value, sa.Error)


def test_a_formula_names_missing_and_unknown_operands():
    formula = "y(i) = B(i,j) * x(j)"
    with pytest.raises(sa.Error, match="no value for x"):
        sa.evaluate(formula, B=B)
    with pytest.raises(sa.Error, match="'z' is no operand"):
        sa.evaluate(formula, B=B, x=np.ones(5), z=1)
    with pytest.raises(sa.Error, match="300 does not fit int8"):
        sa.evaluate("y(i) = 300 * x(i)", np.ones(3, "int8"))


DAMAGE = {
    "too large": lambda m: m.indices.__setitem__(m.nnz // 2, m.shape[1]),
    "negative": lambda m: m.indices.__setitem__(-1, -1),
    "first negative": lambda m: m.indices.__setitem__(0, -(2**31)),
    "decreasing": lambda m: m.indptr.__setitem__(len(m.indptr) // 2, 0),
    "pointing past the end": lambda m: m.indptr.__setitem__(slice(len(m.indptr) // 2, None), 2**30),
    "pointing before the start": lambda m: m.indptr.__setitem__(0, -5),
    "short pointers": lambda m: setattr(m, "indptr", m.indptr[:-1]),
    "short indices": lambda m: setattr(m, "indices", m.indices[:-1]),
    "short values": lambda m: setattr(m, "data", m.data[:-1]),
}


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("rows", [12, 1200])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_index_arrays(damage, rows, index, warm):
    matrix = random_sparse((rows + warm, 100), 0.5).tocsr()
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    x = random_dense(100)
    if warm:
        assert_same(sa.einsum("ij,j->i", matrix, x), matrix @ x)
    DAMAGE[damage](matrix)
    with pytest.raises(sa.Error, match="B"):
        sa.einsum("ij,j->i", matrix, x)


@pytest.mark.parametrize("rows", [12, 1200])
def test_a_matrix_that_loses_its_order_between_calls(rows):
    matrix = random_sparse((rows, 100), 0.5).tocsr()
    other = matrix.copy()
    for position in (0, matrix.nnz // 3, matrix.nnz - 2):
        assert_same(sa.einsum("ij,ij->ij", other, matrix), other.toarray() * matrix.toarray())
        matrix.indices[position] = matrix.indices[position + 1]
        assert_same(sa.einsum("ij,ij->ij", other, matrix), other.toarray() * matrix.toarray())
        matrix = other.copy()


def test_other_formats_are_checked_on_every_call():
    coo = sp.coo_array(B)
    sa.einsum("ij,jk->ik", coo, X)
    coo.coords[0][0] = 99
    with pytest.raises(sa.Error, match="99"):
        sa.einsum("ij,jk->ik", coo, X)
