"""Formulas and programs on blocks, against brute force on dense copies."""

import os

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_canonical, assert_same, dense, is_sparse, pattern
from random_programs import Generator, reduced

import sparseauto as sa

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
sad = pytest.importorskip("sparseauto.dask")

RNG = np.random.default_rng(0)
# Small whole numbers, so that ties and stored zeros are common. The first row is empty, and the second full.
MASK = (RNG.random((6, 12)) < [[0], [1], [0.1], [0.3], [0.3], [0.6]]).astype(bool)
VALUES = RNG.integers(-2, 2, MASK.shape).astype(float) * MASK
G = sp.coo_array((VALUES[MASK], np.nonzero(MASK)), shape=MASK.shape)
X = RNG.integers(-3, 0, (12, 2)).astype(float)
OPERATORS = ["sum", "mean", "max", "min", "any", "all", "argmax", "argmin", "logsumexp", "softmax"]
EMPTY = {"all": 1, "argmax": -1, "argmin": -1, "logsumexp": -np.inf}


def cut(x, *chunks):
    """Cut a matrix into equal blocks, so that all of them run one kernel."""
    return da.from_array(sp.csr_array(x), chunks, asarray=False)


def assert_close(result, expected):
    np.testing.assert_allclose(dense(result), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_reduction_merges_across_blocks(operator):
    free = ",j" * (operator == "softmax")
    program = f"""
        near(i{free},f) = {operator}(j in G(i,j), G(i,j) + X(j,f))
        every(i{free}) = {operator}(j, G(i,j))
        return near, every
    """
    near, every = dask.compute(*sad.evaluate(program, G=cut(G, 3, 2), X=X))
    with np.errstate(all="ignore"):
        empty, mask = EMPTY.get(operator, 0), np.broadcast_to(MASK[..., None], (6, 12, 2))
        assert_close(near, reduced(np, operator, VALUES[..., None] + X, mask, (1,), empty).squeeze())
        assert_close(every, reduced(np, operator, VALUES, np.ones_like(MASK), (1,), empty).squeeze())
    dtype = bool if operator in ("any", "all") else np.int64 if operator.startswith("arg") else float
    assert (near.dtype, every.dtype, is_sparse(near)) == (dtype, dtype, operator == "softmax")


def test_nan_and_infinities_cross_blocks():
    x = np.array([[-np.inf, 1, np.nan, 5, np.nan, 2], [-np.inf] * 6, [0, np.inf, 3, np.inf, 1, 1e4]])
    program = "a(i) = argmax(j, x(i,j)); m(i) = max(j, x(i,j)); e(i) = logsumexp(j, x(i,j)); return a, m, e"
    found = dask.compute(*sad.evaluate(program, x=da.from_array(x, (3, 2))))
    for result, expected in zip(found, ([2, 0, 1], x.max(axis=1), [np.nan, -np.inf, np.inf]), strict=True):
        np.testing.assert_array_equal(result, expected)


def test_a_min_plus_product_stays_sparse():
    formula = "P(i,j) = min(k in B(i,k) * C(k,j), B(i,k) + C(k,j))"
    result = sad.evaluate(formula, B=cut(G, 3, 4), C=cut(G.T, 4, 3)).compute()
    reached = MASK[:, None] & MASK[None]
    assert_close(result, reduced(np, "min", VALUES[:, None] + VALUES[None], reached, (2,), 0).squeeze())
    assert type(result) is sp.csr_array
    assert_canonical(result)
    np.testing.assert_array_equal(pattern(result), reached.any(axis=2))


def test_coordinates_count_from_the_start_of_the_whole():
    program = "L(i,j) = G(i,j) * (j < i); c(n) = x(n) * sum(m, (m <= n) * x(m)); return L, c"
    x = np.arange(6, dtype="f4")
    lower, running = dask.compute(*sad.evaluate(program, G=cut(G.astype("f4"), 3, 4), x=da.from_array(x, 3)))
    assert_same(lower, np.tril(VALUES, -1).astype("f4"))
    assert_same(running, x * x.cumsum())


def test_nothing_spans_all_pairs_under_a_sparse_factor():
    n = 400_000  # A dense array over the pairs of one block would take 320 GB.
    rows, columns = RNG.integers(n, size=(2, 300))
    B = sp.csr_array((np.ones(300), (rows, columns)), shape=(n, n))
    Q, S = RNG.random((n, 2)), sp.csr_array(([2.0, 3.0], (rows[:2], [0, 1])), shape=(n, 2))
    program = """
        E(i,j) = sum(k, Q(i,k) * Q(j,k))
        y(i) = softmax(j in B(i,j), E(i,j) + max(k in S(i,k), S(i,k) * Q(j,k))) * Q(j,f)
    """
    result = sad.evaluate(program, B=cut(B, n // 2, n // 2), Q=da.from_array(Q, (n, 1)), S=cut(S, n, 1))
    scores = (Q[rows] * Q[columns]).sum(axis=1) + (S[rows].toarray() * Q[columns]).max(axis=1)
    totals, expected = np.bincount(rows, np.exp(scores), n), np.zeros(n)
    np.add.at(expected, rows, np.exp(scores) / totals[rows] * Q[columns].sum(axis=1))
    assert_close(result.compute(), expected)


def test_an_isolated_node_gives_no_nan():
    program = "d(i) = abs(G(i,j)); Y(i,f) = sum(j, G(i,j) * X(j,f)) / d(i)"
    expected = VALUES @ X / np.where(MASK.any(axis=1), np.abs(VALUES).sum(axis=1), 1)[:, None]
    assert_close(sad.evaluate(program, G=cut(G, 3, 4), X=X).compute(), expected)


def test_nothing_runs_until_it_is_computed_and_rows_need_one_stage():
    def never(block):
        raise AssertionError("a block was computed")

    lazy = da.map_blocks(never, da.zeros((6, 12), chunks=(2, 12)), meta=sp.csr_array((0, 0)))
    formula = "Y(i,f) = softmax(j in G(i,j), G(i,j) * x(j)) * X(j,f)"
    result = sad.evaluate(formula, G=lazy, x=X[:, 0], X=da.from_array(X, 5))
    assert (result.shape, result.numblocks) == ((6, 2), (3, 1))
    assert sum(str(key[0]).startswith("kernel") for key in result.dask) == 3


def test_options_and_integers():
    whole, formula = cut(G.astype("i1") * 60, 3, 4), "A(i,l) = G(i,j) * G(l,j)"
    assert_same(sad.evaluate(formula, whole).compute(), (VALUES @ VALUES.T * 3600).astype(int).astype("i1"))
    result = sad.evaluate(formula, whole, dtype="f4", format="dense").compute()
    assert_same(result, (VALUES @ VALUES.T * 3600).astype("f4"))
    assert sad.evaluate("m(i) = max(j in G(i,j), G(i,j))", whole, format="coo").compute().shape == (6,)
    assert_same(sad.evaluate("ij->j", B=cut(G, 3, 4)).compute(), VALUES.sum(axis=0))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y(i) = G(i,j) * X(i,k)", {}, "index 'i' has extent 6"),
        ("y(j) = max(k in X(j,k), G(i,j))", {}, "is dense"),
        ("y(i) = G(i,j) * Z(j)", {}, "'X' is no operand"),
        ("y(i) = G(i,j) * X(j,k)", {"out": np.zeros(6)}, "dask.array.store"),
    ],
)
def test_refusals_come_before_any_work(formula, options, message):
    with pytest.raises(sa.Error, match=message):
        sad.evaluate(formula, G=cut(G, 3, 4), X=X, **options)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SPARSEAUTO_TEST_EXAMPLES", 4))))
def test_random_programs(seed):
    text, operands, expected = Generator(seed, whole=seed % 2 == 0).program()
    rng, lazy = np.random.default_rng(seed), {}
    for name, x in operands.items():
        if is_sparse(x):
            lazy[name] = sad.partition(x, rng.choice([1, 2, 2], x.ndim).tolist())
        else:
            lazy[name] = da.from_array(x, [-(-size // rng.choice([1, 1, 2])) for size in x.shape])
    results = sad.evaluate(text, **lazy)
    for result, value in zip(
        dask.compute(*results if len(expected) > 1 else [results]), expected, strict=True
    ):
        np.testing.assert_allclose(dense(result), value, rtol=1e-9, atol=1e-9, err_msg=text)
