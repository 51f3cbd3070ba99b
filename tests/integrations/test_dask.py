import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_canonical, assert_same, dense, is_sparse, pattern, random_dense, random_sparse

import sparseauto as sa

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
sad = pytest.importorskip("sparseauto.dask")


def blocked(x, chunks, convert=sp.coo_array):
    """The dense array `x` in blocks of the kind that `convert` makes."""
    array = da.from_array(dense(x), chunks)
    array = array.map_blocks(convert, meta=array._meta)
    array._meta = convert(array._meta)  # Dask cannot infer this for every kind.
    return array


def check(subscripts, lazy, plain, **options):
    """Values as NumPy's; type and pattern as those of one process."""
    array = sad.einsum(subscripts, *lazy, **options)
    result, expected = array.compute(), sa.einsum(subscripts, *plain, **options)
    assert_same(result, np.einsum(subscripts, *map(dense, plain), dtype=options.get("dtype")))
    assert (array.shape, array.dtype) == (result.shape, result.dtype)
    assert type(result) is type(expected)
    if is_sparse(result):
        assert_canonical(result)
        np.testing.assert_array_equal(pattern(result), pattern(expected))
    return result


B = random_sparse((12, 12), 0.3)
T = random_sparse((12, 12, 4), 0.1, seed=1)
X = random_dense(12, 4)


@pytest.mark.parametrize(
    ("subscripts", "operands"),
    [
        ("ij,ik,jk,jl->il", (B, X, X, X)),
        ("ij,ik,jk->ij", (B, X, X)),
        ("ij,jk", (B, B)),
        ("ijk,jl,km->ilm", (T, X, X[:4])),
        ("ijk,kl->ijl", (T, X[:4])),
        ("ijk->kj", (T,)),
        ("ii->i", (B,)),
        ("ii", (B,)),
        ("...k,...k->...", (T, X[:1])),
        ("ij,ij,->", (B, B, np.array(2.0))),
        ("ik,jk->ij", (X, X)),
    ],
)
def test_operands_that_are_chunked_differently(subscripts, operands):
    sizes = [(6, 4, 2), (4, 6), (8, 2), (12, 4)]
    lazy = [
        blocked(x, size[: x.ndim]) if is_sparse(x) else da.from_array(x, size[: x.ndim])
        for x, size in zip(operands, sizes, strict=False)
    ]
    check(subscripts, lazy, operands)


@st.composite
def calls(draw):
    extents = {index: draw(st.sampled_from([3, 4, 2, 1, 0])) for index in "ijk"}
    terms = draw(st.lists(st.text("ijk", min_size=1, max_size=3), min_size=1, max_size=3))
    kept = draw(st.permutations(sorted(set("".join(terms)))))[: draw(st.integers(0, 3))]
    lazy, plain = [], []
    for seed, term in enumerate(terms):
        broadcast = draw(st.sampled_from(["", "", "", *term]))
        shape = tuple(1 if index == broadcast else extents[index] for index in term)
        cuts = [sorted(draw(st.lists(st.integers(0, extent), max_size=2))) for extent in shape]
        chunks = tuple(tuple(np.diff([0, *c, n]).tolist()) for c, n in zip(cuts, shape, strict=True))
        x = random_sparse(shape, 0.6, seed) if draw(st.booleans()) else random_dense(*shape, seed=seed)
        plain.append(x)
        in_blocks = blocked(x, chunks) if is_sparse(x) else da.from_array(x, chunks)
        lazy.append(draw(st.sampled_from([in_blocks, in_blocks, x])))
    return ",".join(terms) + "->" + "".join(kept), lazy, plain


@settings(max_examples=20)
@given(calls())
def test_any_subscripts_and_chunks(call):
    check(*call)


def test_sublists_and_plain_operands():
    assert_same(sad.einsum(B, [0, 1], da.from_array(X, (6, 4)), [1, 2]).compute(), B @ X)
    assert_same(sad.einsum("ij,jk", B, X.tolist()).compute(), B @ X)


@pytest.mark.parametrize("convert", [sp.csr_array, sp.csc_matrix, sa.tensor])
def test_the_result_is_of_the_first_sparse_operands_family(convert):
    def make(x):
        return convert(sp.coo_array(x))

    check("ij,jk->ik", [blocked(B, (6, 12), make), blocked(B, (6, 12))], [make(B), B])


def test_pydata_blocks():
    sparse = pytest.importorskip("sparse")
    result = sad.einsum("ijk,kl->ijl", blocked(T, (6, 12, 2), sparse.COO.from_numpy), X[:4]).compute()
    assert isinstance(result, sparse.COO)
    assert_same(result.todense(), dense(T) @ X[:4])


def test_dask_can_go_on_with_scipy_blocks():
    rows = da.from_array(B.tocsr(), (6, 12), asarray=False)
    assert_same((2 * sad.einsum("ij,jk->ik", rows, B))[3:].compute(), 2 * dense(B @ B)[3:])


def test_sparse_blocks_that_dask_takes_for_dense():
    undeclared = da.from_array(dense(B), 6).map_blocks(sp.csr_array, meta=np.empty((0, 0)))
    assert_same(sad.einsum("ij,jk->ik", undeclared, undeclared).compute(), dense(B @ B))


@pytest.mark.parametrize("format", ["dense", "csc", "dcsr"])
def test_format(format):
    check("ij,jk->ik", [blocked(B, 6), B], [B, B], format=format)


def test_a_zero_that_arises_between_blocks_stays_stored():
    left, right = sp.coo_array([[1.0, -1.0]]), sp.coo_array([[1.0], [1.0]])
    assert check("ij,jk->ik", [blocked(left, 1), right], [left, right]).nnz == 1


@pytest.mark.parametrize("dtype", [bool, np.int8, np.complex64])
def test_sums_between_blocks_keep_the_dtype(dtype):
    x = (dense(B) * 40).astype(dtype)
    check("ij->j", [blocked(x, (2, 12))], [sp.coo_array(x)])


def test_half_precision_is_rounded_once():
    x = np.array([6e4, 6e4, -6e4, -5e4], np.float16)
    assert_same(sad.einsum("i->", da.from_array(x, 2)).compute(), x.sum(dtype=float).astype(np.float16))


def test_results_persist_pickle_and_serve_as_operands():
    squared = sad.einsum("ij,jk->ik", sad.partition(B, 2), B)
    for again in squared.persist(), pickle.loads(pickle.dumps(squared)):
        check("ij,jk->ik", [again, B], [sa.tensor(B @ B), B])


def test_later_changes_to_plain_operands_do_not_reach_the_result():
    matrix, features = B.tocsr(), X.copy()
    lazy = sad.einsum("ij,jk->ik", matrix, features)
    matrix.data[:], features[:] = 0, 0
    assert_same(lazy.compute(), B @ X)


def test_each_kernel_is_fused_and_gets_only_its_slices(monkeypatch):
    seen, einsum = [], sa.einsum

    def spy(subscripts, *blocks, **options):
        seen.append(([block.shape for block in blocks], options["threads"]))
        return einsum(subscripts, *blocks, **options)

    monkeypatch.setattr(sa, "einsum", spy)
    monkeypatch.setattr("sparseauto.dask.graph.limit", lambda: 4)
    lazy = sad.einsum("ij,ik,jk,jl->il", blocked(B, (6, 4)), X, da.from_array(X, (5, 4)), X)
    assert not seen
    lazy.compute()
    assert seen == [([(6, 4), (6, 4), (4, 4), (4, 4)], 1)] * 6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: sad.einsum("ij,kj->ik", x, X), "extent 12 in operand 0 but 4 in operand 1"),
        (lambda x: sad.einsum("ii", x[:1]), "extent 1 in operand 0 but 12"),
        (lambda x: sad.einsum("ijk", x), "has 2 modes"),
        (lambda x: sad.einsum("A(i) = exp(B(i,j))", x), "subscripts are letters"),
        (lambda x: sad.einsum("ij", x, out=np.empty((12, 12))), "dask.array.store"),
        (lambda x: sad.einsum("ij", x, dtype=int), "cannot be cast"),
        (lambda x: sad.einsum("ij", x, threads=0), "at least 1"),
        (lambda x: sad.einsum("i", x[0][x[0] > 0]), "compute_chunk_sizes"),
        (lambda x: sad.einsum("ij", dask.delayed(X)), "make it a Dask array"),
        (lambda x: sad.einsum("ij,kl,mn,op", *[x.rechunk(1)] * 4), "use larger chunks"),
        (lambda x: sad.einsum("ij->", x.map_blocks(lambda b: b[:1])).compute(), "correct its chunks"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sa.Error, match=message):
        call(da.from_array(dense(B), 6))
