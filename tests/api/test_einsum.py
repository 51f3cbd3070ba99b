"""NumPy's language, and the kinds and patterns of results."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, check_einsum, dense, random_dense, random_sparse

import sparseauto as sa

B = random_sparse((30, 20)).tocsr()
S = random_sparse((20, 20), seed=1).tocsr()
T = random_sparse((9, 20, 11))
REFERENCE_KERNELS = [
    "ij,ik,jk,jl->il",
    "ij,ik,jk,jl,lm->im",
    "ij,jk,jk,kl->il",
    "ij,jk,kl->il",
    "ijk,il,jm,kn->lmn",
    "ijk,jl,km->ilm",
    "ijk,kl,lm->ijm",
    "ikl,lj,kj,jm->im",
]


def operands_for(subscripts, sparse, width, dtype=float):
    first, *others = subscripts.split("->")[0].split(",")
    extents = dict(zip(first, sparse.shape, strict=True))
    shapes = [[extents.get(index, width) for index in term] for term in others]
    return [sparse, *(random_dense(*shape, seed=n, dtype=dtype) for n, shape in enumerate(shapes))]


@pytest.mark.thorough
@pytest.mark.parametrize(("width", "dtype"), [(1, "float64"), (7, "float32"), (100, "float32")])
@pytest.mark.parametrize("subscripts", REFERENCE_KERNELS)
def test_reference_kernels_at_any_width(subscripts, width, dtype):
    shape = (700, 500) if subscripts.index(",") == 2 else (50, 40, 60)
    sparse = sa.tensor(random_sparse(shape, 0.03, dtype=dtype))
    operands = operands_for(subscripts, sparse, width, dtype)
    expected = np.einsum(subscripts, *(dense(x).astype(float) for x in operands), optimize=("greedy", 10**8))
    assert_same(sa.einsum(subscripts, *operands, threads=2), expected.astype(dtype))


@pytest.mark.parametrize(
    ("subscripts", "operands"),
    [
        ("ij,jk", (B, random_dense(20, 3))),
        ("ba", (B,)),
        ("iJ,Jk->ik", (B, S)),
        ("...j,jk->...k", (T.transpose((0, 2, 1)), random_dense(20, 3))),
        ("...,...->...", (B, random_dense(4, 1, 20))),
        ("ij,ij->ij", (B[:1], random_dense(30, 20))),
        ("ij,ij->j", (B, random_dense(30, 1))),
        ("ii->i", (S,)),
        ("ii", (S,)),
        ("ij,jj->i", (B, random_dense(20, 20))),
        ("ij,->ij", (B, 3)),
        ("ij,k->k", (B, [1, 2, 3])),
        ("bij,bjk->bik", (T, random_dense(9, 11, 5))),
        ("ij,ji->i", (S, S)),
        ("ij,jk,ik->", (S, S, S)),
        ("ij,jk,kl,li->", (S, S, S, S)),
        ("ij,jk,ik->ik", (S, S, S)),
        ("ji,jk,kl->il", (S, S, S)),
        ("ki,kj->ij", (B, B)),
        ("i,j->ij", (random_sparse((30,)), random_sparse((20,)))),
        ("i,i->", (random_sparse((30,), 0.5), random_sparse((30,), 0.5, seed=3))),
        ("ijk,jl,mjk->ilm", (T, S, T)),
        ("ij,jk,kl->il", (random_dense(5, 6), random_dense(6, 700), random_dense(700, 3))),
        ("i->", (sp.coo_array((5,)),)),
        ("ij,jk->ik", (sp.csr_array((0, 4)), random_dense(4, 3))),
        ("ij,jk->ik", (sp.csr_array((4, 0)), random_dense(0, 3))),
        ("ij,jk->ik", (B, random_dense(20, 0))),
        ("ij,jk->ik", (sp.csr_array((4, 20)), S)),
        ("ij,jk->ik", (sp.csr_array((0, 20)), S)),
        ("ij,ik,jk->i", (B, random_dense(30, 0), random_dense(20, 0))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numpys_language(subscripts, operands):
    check_einsum(subscripts, *operands)


def test_sublists_and_numpys_keywords():
    X = random_dense(20, 3)
    assert_same(sa.einsum(B, [0, 1], X, [1, 2], [2, 0], optimize=True), (B @ X).T)
    assert sa.einsum("ij,jk", B, X, order="F").flags.f_contiguous
    assert_same(sa.einsum("ij,jk", B, X, dtype="float32", casting="same_kind"), (B @ X).astype("float32"))


@pytest.mark.parametrize(
    ("subscripts", "operands", "kind"),
    [
        ("ij,jk->ik", (B, random_dense(20, 3)), np.ndarray),
        ("ij,ik,jk->ij", (sp.csc_matrix(B), random_dense(30, 3), random_dense(20, 3)), sp.csr_array),
        ("ij,jk->ik", (B, sa.tensor(S)), sp.csr_array),
        ("ij,jk->ik", (sa.tensor(B), S), sa.Tensor),
        ("ijk,kl->ijl", (T, random_dense(11, 3)), sp.coo_array),
        ("ijk,jl,km->ilm", (T, random_dense(20, 3), random_dense(11, 3)), np.ndarray),
        ("ij->i", (B,), np.ndarray),
        ("ij->", (B,), np.float64),
        ("ij,jk->ik", (sa.tensor(dense(B)), random_dense(20, 3)), np.ndarray),
    ],
)
def test_the_kind_of_a_result(subscripts, operands, kind):
    assert type(check_einsum(subscripts, *operands)) is kind


def test_a_zero_that_arises_by_value_stays_stored():
    row, column = sp.csr_array([[1.0, -1.0]]), sp.csr_array([[1.0], [1.0]])
    assert sa.einsum("ij,jk->ik", row, column).data.tolist() == [0.0]
    assert sa.einsum("ij,ik,jk->ij", B, np.zeros((30, 2)), np.ones((20, 2))).nnz == B.nnz


@pytest.mark.parametrize("stored", [0, 3])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_sparse_operand_of_one_element_keeps_its_pattern_when_broadcast(stored, by_hand):
    lone, B = sp.csr_array([[float(stored)]]), random_sparse((5, 4)).tocsr()
    schedule = sa.schedule("ij,ij->ij", {"B": "csr", "C": "csr"}) if by_hand else None
    check_einsum("ij,ij->ij", lone, B, run=sa.plan("ij,ij->ij", lone, B, schedule=schedule))
    assert np.isnan(sa.einsum("ij,ij->i", lone, np.full((5, 4), np.nan))).all() == bool(stored)


def test_a_result_shares_nothing_with_its_operands():
    result = sa.einsum("ij,j->ij", B, np.ones(20))
    assert not any(
        np.shares_memory(a, b) for a in (result.indices, result.indptr) for b in (B.indices, B.indptr)
    )


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,ik->ik", "ij,ik->k", "ij,jk->", "ij,ij->i"])
def test_an_entry_that_is_not_stored_never_meets_a_nan(subscripts):
    stored = dense(S).copy()
    stored[3, :] = stored[:, 3] = 0
    X = random_dense(20, 20)
    spoiled = X.copy()
    spoiled[3] = np.nan
    assert_same(sa.einsum(subscripts, sp.csr_array(stored), spoiled), np.einsum(subscripts, stored, X))


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int64", "uint64", "float16", "longdouble", "complex64"])
def test_dtypes(dtype):
    check_einsum("ij,jk->ik", sa.tensor(B).astype(dtype), abs(random_dense(20, 70)).astype(dtype))


def test_integers_are_exact_and_wrap():
    large = sp.csr_array(np.array([[2**62 + 1, 3], [0, 2**53 + 1]]))
    check_einsum("ij,jk->ik", large, np.array([[3, 1], [1, -1]]))


def test_duplicates_add_up_before_they_are_cast():
    twice = sp.csr_array((np.array([100, 100], "int8"), [1, 1], [0, 2]), shape=(1, 2))
    check_einsum("ij,j->i", twice, np.ones(2))


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,ij->ij", "ij,ji->i"])
def test_unsorted_and_duplicate_columns(subscripts):
    rng = np.random.default_rng(0)
    messy = sp.csr_array((rng.random(100), rng.integers(0, 20, 100), np.arange(0, 101, 5)), shape=(20, 20))
    columns = messy.indices.copy()
    for other in (S, random_dense(20, 20)):
        check_einsum(subscripts, messy, other)
    np.testing.assert_array_equal(messy.indices, columns)


def test_dense_operands_as_they_come(tmp_path):
    X = random_dense(20, 40)
    np.save(tmp_path / "x.npy", X)
    records = np.zeros(X.shape, "u1,f8")
    records["f1"] = X
    for form in (
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        X.astype(">f8"),
        X[::-1, ::-2],
        X[:, 3:35],
        np.asfortranarray(X),
        np.broadcast_to(X[0], X.shape),
        np.broadcast_to(X[:, :1], X.shape),
        records["f1"],
        X.tolist(),
    ):
        assert_same(sa.einsum("ij,jk->ik", B, form), B @ np.array(form, float))


def test_out_may_be_strided_wider_or_an_operand():
    X = random_dense(20, 20)
    expected, room = S @ X, np.zeros((20, 40))
    for out in (np.empty((20, 20)), room[:, ::2], np.empty((20, 20), complex), X):
        assert sa.einsum("ij,jk->ik", S, X, out=out) is out
        np.testing.assert_array_equal(out, expected)
    assert not room[:, 1::2].any()
    assert_same(sa.einsum("ij,jk->ik", S, S, out=np.full((20, 20), np.nan)), dense(S @ S))
    assert_same(sa.einsum("ij->", S, out=np.empty(())), S.sum())
