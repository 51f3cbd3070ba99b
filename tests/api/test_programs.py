"""Reductions, element-wise functions and programs, against brute force on dense copies."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from oracle import assert_same, dense, is_sparse, pattern, random_dense, random_sparse, seeds
from random_programs import Generator

import sparseauto as sa

G = random_sparse((40, 30), 0.08).tocsr()  # some rows are empty
C = random_sparse((30, 20), 0.15, seed=1).tocsr()
X = random_dense(30, 5)
ATTENTION = "Y(i,f) = softmax(j in G(i,j), sum(k, Q(i,k) * X(j,k))) * X(j,f)"


def assert_agrees(generator):
    text, operands, expected = generator.program()
    found = sa.evaluate(text, **operands)
    for result, values in zip(found if isinstance(found, tuple) else [found], expected, strict=True):
        assert dense(result).shape == values.shape, text
        np.testing.assert_allclose(dense(result).astype(float), values, rtol=1e-8, atol=1e-8, err_msg=text)


@pytest.mark.parametrize("seed", seeds(5))
@pytest.mark.parametrize(
    "options",
    [{"whole": False}, {}, {"dtype": "int64"}, {"special": (np.nan, np.inf, -np.inf)}],
    ids=["real", "ties", "integers", "not finite"],
)
def test_random_programs(seed, options):
    assert_agrees(Generator(f"{seed} {options}", **options))


def test_a_maximum_of_what_no_entry_changes():
    d = random_dense(17)
    found = sa.evaluate("y(i,k) = max(j in G(i,j), d(k))", G=G, d=d)
    assert_same(found, pattern(G).any(axis=1)[:, None] * d)


def test_sums_of_sparse_operands_under_a_product_build_no_union():
    H = random_sparse((40, 30), 0.1, seed=5).tocsr()
    text = "S(i,j) = G(i,j) - 2 * H(i,j); Y(i,k) = S(i,j) * X(j,k)"
    plan = sa.plan(text, G=G, H=H, X=X)
    assert "sparse, computed whole" not in plan.explain()
    assert_same(plan(G=G, H=H, X=X), (dense(G) - 2 * dense(H)) @ X)


def test_results_have_the_kinds_and_dtypes_of_the_manual():
    text = """
        P(i,l) = min(j in G(i,j) * C(j,l), G(i,j) + C(j,l))   # a min-plus product
        far(i,l) = min(j in G(i,j) * C(j,l), G(i,j) + C(j,l), empty=inf)
        place(i) = argmax(j in G(i,j), x(j)); is_reached(i) = any(j in G(i,j), x(j) > 0)
        n(i) = sum(j, stored(G(i,j)) * (x(j) > 0))
        return P, far, place, is_reached, n
    """
    x, mask = X[:, 0].astype("f"), pattern(G)
    P, far, place, is_reached, n = sa.evaluate(text, G=G.astype("f"), C=C.astype("f"), x=x)
    sums = np.where(mask[:, :, None] & pattern(C), dense(G)[:, :, None] + dense(C), np.inf).min(1).astype("f")
    assert is_sparse(P) and not is_sparse(far)
    np.testing.assert_array_equal(pattern(P), np.isfinite(sums))
    assert_same(P, np.where(np.isfinite(sums), sums, 0))
    assert_same(far, sums)
    assert_same(place, np.where(mask.any(1), np.where(mask, x, -np.inf).argmax(1), -1))
    assert_same(is_reached, (mask & (x > 0)).any(1))
    assert_same(n, (mask & (x > 0)).sum(1))


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "float32"])
def test_without_a_pattern_entries_that_are_not_stored_count_as_zeros(dtype):
    rng = np.random.default_rng(0)
    full = rng.integers(-3, 3, (300, 700)) * (rng.random((300, 700)) < 0.01)
    full[0], full[1, :9], full[2] = -1, -2, 1  # with more entries than a byte can count
    full = full.astype(dtype)
    text = "a(i) = max(j, B(i,j)); b(j) = min(i, B(i,j)); c(i) = argmax(j, B(i,j)); d(i) = all(j, B(i,j))"
    found = sa.evaluate(text + "; return a, b, c, d", B=sp.csr_array(full))
    for result, expected in zip(found, [full.max(1), full.min(0), full.argmax(1), full.all(1)], strict=True):
        assert_same(result, expected)


def test_huge_scores_and_a_row_that_threads_share():
    rng = np.random.default_rng(0)
    B = sp.vstack([np.ones((1, 60_000)), sp.random_array((3, 60_000), density=0.001, rng=rng)]).tocsr()
    s = 1e4 * rng.standard_normal(60_000)
    text = """
        y(i) = softmax(j in B(i,j), s(j)) * v(j); z(i) = logsumexp(j in B(i,j), s(j))
        a(i) = argmin(j in B(i,j), s(j)); return y, z, a
    """
    y, z, a = sa.evaluate(text, B=B, s=s, v=np.cos(s), threads=4)
    scores = np.where(pattern(B), s, -np.inf)
    assert_same(y, scipy.special.softmax(scores, 1) @ np.cos(s))
    assert_same(z, scipy.special.logsumexp(scores, 1))
    assert_same(a, np.where(pattern(B), s, np.inf).argmin(1))


def test_a_program_is_planned_explained_saved_and_scheduled_by_hand():
    Q = random_dense(40, 5) / 4
    scores = np.where(pattern(G), Q @ X.T, -1e9)
    expected = (scipy.special.softmax(scores, 1) * pattern(G)) @ X
    plan = sa.plan(ATTENTION, G, Q, X)
    assert "a few rows at a time" in plan.explain() and "max=" in str(plan.schedule)
    assert plan.schedule.time.at(i=40, j=30, k=5, f=5, nnz_G=G.nnz) < 20 * G.nnz
    by_hand = sa.schedule(ATTENTION, {"G": "csr"}).unroll("j", 2, path=[0])
    for schedule in (sa.Schedule.from_json(plan.schedule.to_json()), by_hand):
        assert_same(sa.plan(ATTENTION, G, Q, X, schedule=schedule)(G, Q, X), expected)
    assert_same(pickle.loads(pickle.dumps(plan))(G[:17], Q[:17], X), expected[:17])
    with pytest.raises(sa.FileError, match="checksum"):
        sa.Schedule.from_json(plan.schedule.to_json().replace('"exp"', '"log"'))
    with pytest.raises(sa.ScheduleError, match="no symbolic cost"):
        sa.search(ATTENTION, {"G": "csr"})


def test_an_index_may_have_another_extent_in_each_formula():
    found = sa.evaluate("s(k) = X(j,k); t(k) = G(k,j); u = s(k) * s(k); return t, u", X=X, G=G)
    assert_same(found[0], G.sum(1))
    assert_same(found[1], (X.sum(0) ** 2).sum())


def test_the_diagonal_of_an_earlier_result():
    assert_same(sa.evaluate("P(i,j) = X(i,k) * X(j,k); d(i) = P(i,i)", X), (X * X).sum(1))


def test_names_of_new_functions_are_still_free_for_operands():
    found = sa.evaluate("mean(i) = max(i,j) * sin(j) * inf", max=G, sin=X[:, 0], inf=2.0)
    assert_same(found, 2 * G @ X[:, 0])


def test_an_integer_that_a_mixed_program_cannot_hold_is_refused():
    with pytest.raises(sa.OperandError, match="call of its own"):
        sa.evaluate("n = x(i); m = mean(i, x(i)); return n, m", np.array([2**60, 1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y(i) = ¦sofmax(j in G(i,j), x(j))", "did you mean softmax"),
        ("y(i) = ¦t(i) + 1; t(i) = G(i,j) * x(j)", "t is used before it is assigned"),
        ("y(i) = G(i,j) * x(j)\n¦y(i) = G(i,j)", "assigned twice"),
        ("y(i) = G(i,j) * x(j)\nreturn y, ¦z", "z is never assigned"),
        ("y(i) = G(i,j) * ¦max(k in x(k), x(k))", "is dense"),
        ("y(i) = max(j in G(i,j), x(j), empty=¦x(j))", "takes a real number"),
        ("y = argmax(i, ¦j in G(i,j), x(j))", "takes one index"),
        ("y(i) = G(i,j) * ¦where(x(j) > 0, 1)", "takes 3 arguments"),
        ("y(i) = G(i,j) * (0 < x(j) ¦< 1)", "multiply comparisons"),
        ("".join(f"t{n} = G(i,j) * x(j)\n" for n in range(256)) + "¦t = 1", "limit of 256"),
    ],
    ids=lambda value: value[-30:],
)
def test_errors_point_at_their_place(text, message):
    with pytest.raises(sa.NotationError, match=message) as caught:
        sa.evaluate(text.replace("¦", ""), G, X[:, 0])
    line, caret = str(caught.value).splitlines()[-2:]
    assert line[caret.index("^") :] == text.partition("¦")[2].partition("\n")[0]
