import logging

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same

import sparseauto as sa

RNG = np.random.default_rng(0)
SHAPE = 36, 30


def scattered(count=200):
    """Unsorted, with duplicates."""
    return sp.coo_array((RNG.random(count), [RNG.integers(n, size=count) for n in SHAPE]), shape=SHAPE)


def blocked(height, width):
    rows = SHAPE[0] // height
    columns, starts = RNG.integers(SHAPE[1] // width, size=3 * rows), np.arange(0, 3 * rows + 1, 3)
    return sp.bsr_array((RNG.random((3 * rows, height, width)), columns, starts), shape=SHAPE)


def banded(offsets, length=SHAPE[1]):
    """What lies outside the matrix is NaN, which must not be read."""
    rows = np.arange(length) - np.array(offsets)[:, None]
    inside = (rows >= 0) & (rows < SHAPE[0]) & (np.arange(length) < SHAPE[1])
    return sp.dia_array((np.where(inside, RNG.random(rows.shape), np.nan), offsets), shape=SHAPE)


MATRICES = {
    "coo": scattered(),
    "bsr": blocked(3, 2),
    "bsr rows": blocked(1, 2),
    "dia": banded([2, -3, 0]),
    "dia short": banded([1, 2, 4], 27),
    "dia long": banded([-4, -1, -2], 31),
    "dia with corners": banded([29, 0, -1, -35, 17, 40]),
    "dia of corners": banded([20, -25]),
}


@pytest.mark.parametrize(
    ("name", "subscripts"),
    [(name, "ij,j->i") for name in MATRICES]
    + [(name, "ij,ik->kj") for name in MATRICES if name != "bsr rows"]
    + [("dia", "ij,i,j->")],
)
def test_a_product_runs_without_a_conversion(name, subscripts, caplog):
    B, extents = MATRICES[name], dict(zip("ijk", (*SHAPE, 3), strict=True))
    others = [RNG.random([extents[i] for i in term]) for term in subscripts.split("->")[0].split(",")[1:]]
    expected = np.einsum(subscripts, B.toarray(), *others)
    with caplog.at_level(logging.INFO, "sparseauto"):
        assert_same(sa.einsum(subscripts, B, *others), expected)
    assert "converted" not in caplog.text


def test_any_diagonals_of_any_shape():
    for _ in range(200):
        shape, length = RNG.integers(1, 40, 2), RNG.integers(1, 45)
        offsets = np.unique(RNG.integers(-40, 40, 5) // RNG.choice([1, 8], 5))
        B = sp.dia_array((RNG.random((len(offsets), length)), RNG.permutation(offsets)), shape=shape)
        x, y = RNG.random(shape[1]), RNG.random(shape[0])
        assert_same(sa.einsum("ij,j->i", B, x), B.toarray() @ x)
        assert_same(sa.einsum("ij,i->j", B, y), y @ B.toarray())


@pytest.mark.parametrize("name", ["coo", "bsr", "dia"])
def test_out_may_overlap_an_operand_and_faults_are_named_as_written(name):
    B, x = MATRICES[name], RNG.random(36)
    expected, out = -0.5 * (B @ x[:30]), np.empty(36)
    for target in (out, x):
        assert sa.evaluate("y(i) = -0.5 * B(i,j) * x(j)", B, x[:30], out=target) is target
        assert_same(target, expected)
    with pytest.raises(sa.Error, match=r"index 'j' has extent 30 in operand 0 \(B\) but 36"):
        sa.einsum("ij,j->i", B, x)


@pytest.mark.parametrize(("name", "field"), [("coo", "col"), ("bsr", "indices"), ("bsr", "indptr")])
@pytest.mark.parametrize("value", [-1, 1000])
def test_damaged_indices_are_refused(name, field, value):
    B = MATRICES[name].copy()
    getattr(B, field)[2] = value
    with pytest.raises(sa.Error, match=r"operand 0 \(B\)"):
        sa.einsum("ij,j->i", B, np.ones(30))


def test_duplicates_add_up_in_their_own_dtype_first():
    B = sp.coo_array(([True, True], ([0, 0], [1, 1])), shape=(2, 2))
    assert sa.einsum("ij,j->i", B, np.ones(2)).tolist() == [1, 0]


def test_unsorted_entries_are_right_on_several_threads_and_where_the_search_converts():
    rows, columns = RNG.integers(3000, size=(2, 200_000))
    B = sp.coo_array((RNG.random(200_000), (rows, columns)), shape=(3000, 3000))
    x, X = RNG.random(3000), RNG.random((3000, 128))
    assert_same(sa.einsum("ij,j->i", B, x, threads=3), B @ x)
    assert_same(sa.einsum("ij,ik,jk->i", B, X, X), ((B @ X) * X).sum(axis=1))
