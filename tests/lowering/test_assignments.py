"""Hand-built trees with every algebra, several-argument functions, coordinates and shared patterns."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import pattern, random_dense, random_sparse
from trees import csr, dense, in_turn, loops, run_tree

from sparseauto.ir.tree import Assign, Where
from sparseauto.notation.nodes import Addition, Constant, Product, call, coordinate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

EXTENTS = {"i": 23, "j": 23, "k": 29, "l": 23}
B, C, X = csr("B", "ij"), csr("C", "ij"), dense("X", "jk")
b, c = (random_sparse((23, 23), density, seed).tocsr() for seed, density in enumerate((0.6, 0.3)))
b = sp.csr_array(sp.diags_array(1.0 * (np.arange(23) % 5 > 0)) @ b).sorted_indices()  # with empty rows
b.data -= 2
x = random_dense(23, 29)


def ends(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        return {"max": np.iinfo(dtype).min, "min": np.iinfo(dtype).max}
    return {"max": False, "min": True} if dtype.kind == "b" else {"max": -np.inf, "min": np.inf}


@pytest.mark.parametrize(("algebra", "dtype"), [("max", "f"), ("min", "d"), ("max", "i2"), ("min", "?")])
def test_extremes_start_at_the_identity_and_pass_nan_on(algebra, dtype):
    values = x.astype(dtype)
    if values.dtype.kind == "f":
        values[3, 4] = values[7, 28] = np.nan
    gathered, column = (call("stored", B), X), (B, dense("d", "i"))
    root = in_turn(
        loops("i k:v2 j", Assign(dense("inside", "ik"), gathered, algebra)),
        loops("i j k:v1", Assign(dense("outside", "ik"), gathered, algebra)),
        loops("j:u2 k:v2", Assign(dense("folded", "j"), (X,), algebra)),
        loops("i j:u4", Assign(dense("scattered", "j"), column, algebra)),
        loops("i j", Assign(dense("rows", "i"), column, algebra)),
    )
    d = x[:, 0].astype(dtype)
    found = run_tree(root, EXTENTS, dtype, B=b, X=values, d=d)

    def extreme(array, axis, where=True):
        return getattr(np, algebra)(array, axis, where=where, initial=ends(dtype)[algebra])

    neighbours = extreme(np.broadcast_to(values, (23, 23, 29)), 1, pattern(b)[..., None])
    assert_array_equal(found["inside"], neighbours)
    assert_array_equal(found["outside"], neighbours)
    assert_array_equal(found["folded"], extreme(values, 1))
    scaled = b.toarray().astype(dtype) * d[:, None]
    assert_array_equal(found["scattered"], extreme(scaled, 0, pattern(b)))
    assert_array_equal(found["rows"], extreme(scaled, 1, pattern(b)))


@pytest.mark.parametrize("hashed", ["", "PT"])
def test_min_plus_products(hashed):
    right, row = csr("C", "jl"), dense("T", "l").laid_out(("l",), "s")
    path = (call("stored", B), call("stored", right), Addition((B, right)))
    through = Where(loops("l", Assign(csr("Q", "il"), (row,), "min")), loops("j l", Assign(row, path, "min")))
    root = in_turn(
        loops("i j l", Assign(csr("P", "il"), path, "min")),
        loops("i", through),
        loops("i j l", Assign(csr("M", "il", csr("C", "il")), path, "min")),
    )
    found = run_tree(root, EXTENTS, spec={"hashed": frozenset(hashed)}, B=b, C=c)
    linked = pattern(b)[:, :, None] & pattern(c)
    lengths = np.min(b.toarray()[:, :, None] + c.toarray(), 1, where=linked, initial=np.inf)
    for name, kept in (("P", linked.any(1)), ("Q", linked.any(1)), ("M", pattern(c))):
        assert_array_equal(pattern(found[name]), kept)
        assert_array_equal(found[name].toarray(), np.where(kept, lengths, 0))


@pytest.mark.parametrize("dtype", ["f", "u1"])
def test_coordinates_and_selection(dtype):
    i, j, k = map(coordinate, "ijk")
    chosen = call("where", call("greater", X, Constant(0)), call("power", X, Constant(3)), k)
    root = in_turn(
        loops("i j:u4", Assign(dense("lower", "i"), (B, call("less", j, i)))),
        loops("j k:v2", Assign(dense("upper", "jk"), (call("less_equal", j, k),))),
        loops("j:u2 k:v1", Assign(dense("diagonal", "j"), (X, call("equal", k, j)))),
        loops("j k:v2", Assign(dense("chosen", "jk"), (chosen,))),
        loops("j k:v2", Assign(dense("count", "j"), (call("stored", X),))),
        loops("i j:u4", Assign(dense("last", "i"), (call("stored", B), j), "max")),
        loops("i j:u4", Assign(dense("capped", "i"), (B, call("minimum", B, dense("d", "j"))))),
    )
    values, full = x.astype(int).astype(dtype), b.toarray().astype(int).astype(dtype)
    d = values[:, 0].copy()
    found = run_tree(root, EXTENTS, dtype, B=b.astype(int), X=values, d=d)
    assert_array_equal(found["lower"], np.tril(full, -1).sum(1, dtype))
    assert_array_equal(found["upper"], np.triu(np.ones_like(x)))
    assert_array_equal(found["diagonal"], values.diagonal())
    assert_array_equal(found["chosen"], np.where(values > 0, values**3, np.arange(29)))
    assert_array_equal(found["count"], 29)
    assert_array_equal(found["last"], np.where(pattern(b), np.arange(23), ends(dtype)["max"]).max(1))
    assert_array_equal(found["capped"], (full * np.minimum(full, d)).sum(1, dtype))


def test_large_coordinates_are_compared_exactly():
    far = sp.csr_array(([1.0, 2.0], [2**25, 2**25 + 1], [0, 2]), (1, 2**25 + 2))
    pairs = (B, csr("B", "il"), call("less", coordinate("j"), coordinate("l")))
    root = loops("i j l", Assign(dense("A", "i"), pairs))
    assert run_tree(root, {"i": 1}, "f", B=far)["A"] == 2


def test_temporaries_on_a_pattern_are_read_beside_it_without_a_search():
    turned = csr("B", "ji")
    root = in_turn(
        loops("i j:u4", Assign(csr("T", "ij", B), (call("stored", B), call("exp", B)))),
        loops("j i:u4", Assign(dense("A", "i"), (csr("T", "ji", turned), turned))),
    )
    found = run_tree(root, EXTENTS, B=b)
    assert_allclose(found["A"], (np.exp(b.toarray()) * b.toarray()).sum(0))
    assert not found["kernel"].searches


def test_an_absent_entry_is_zero_beside_any_other_factor():
    d, quotient = dense("d", "j"), call("reciprocal", dense("d", "j"))
    root = in_turn(
        loops("i j", Assign(dense("nested", "ij"), (Addition((Product((B, quotient)), C)), Constant(2)))),
        loops("i j:u4", Assign(dense("either", "ij"), (Addition((B, C)), quotient))),
        loops("i j", Assign(dense("inside", "ij"), (call("exp", Product((B, call("log", d)))),))),
    )
    found = run_tree(root, EXTENTS, B=b, C=c, d=np.zeros(23))
    full, other = b.toarray(), c.toarray()
    assert_array_equal(found["nested"], 2 * (np.where(pattern(b), full / 0, 0) + other))
    assert_array_equal(found["either"], np.where(pattern(b) | pattern(c), (full + other) / 0, 0))
    assert_array_equal(found["inside"], np.exp(np.where(pattern(b), full * -np.inf, 0)))
