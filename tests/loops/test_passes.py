"""Each pass, alone, keeps the IR valid and the result right, and saves what it is there to save."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from loop_interpreter import Interpreter
from numpy.testing import assert_allclose
from oracle import pattern
from trees import csr, dense, loops

from sparseauto.ir.tree import Assign, Where
from sparseauto.loops.accumulators import assign_accumulators
from sparseauto.loops.batching import flatten_fibres, pad_fibres
from sparseauto.loops.division import divide_scalars
from sparseauto.loops.hoisting import count_iterations, hoist_factors, hoist_invariants
from sparseauto.loops.lookahead import prefetch_gathers, prefetch_tiles
from sparseauto.loops.optimising import PASSES
from sparseauto.loops.summation import sum_in_blocks
from sparseauto.loops.tidying import remove_dead_code, share_values
from sparseauto.loops.unrolling import unroll
from sparseauto.loops.vectorising import vectorise
from sparseauto.loops.verifier import verify
from sparseauto.lowering.builder import StageInputs
from sparseauto.lowering.kernel import Array, Extent, Specialisation
from sparseauto.lowering.routines import routines_of
from sparseauto.notation.nodes import call, coordinate

EXTENTS = {"i": 11, "j": 140, "k": 19, "l": 32}
rng = np.random.default_rng(0)
LENGTHS = np.array([0, 1, 2, 0, 5, 8, 13, 135, 3, 0, 4])
b = sp.csr_array((np.argsort(rng.random((11, 140))) < LENGTHS[:, None]) * rng.uniform(1, 2, (11, 140)))
OPERANDS = {
    name: rng.uniform(1, 2, [EXTENTS[index] for index in indices])
    for name, indices in {"X": "jk", "U": "ik", "V": "jl", "W": "lk", "d": "i", "e": "j"}.items()
}
full, (x, u, v, w, d, e) = b.toarray(), OPERANDS.values()
B, X, U, V, W = csr("B", "ij"), dense("X", "jk"), dense("U", "ik"), dense("V", "jl"), dense("W", "lk")
D, E, Y, y, t = dense("d", "i"), dense("e", "j"), dense("Y", "ik"), dense("y", "i"), dense("t")
STORED, T = call("stored", B), dense("T", "il")


def prefetching(loop):
    return replace(loop, prefetch=True)


def attention(inner):
    scores = loops("k:v2", Assign(t, (U, X)))
    return Where(loops(inner, Assign(dense("Y", "il"), (B, call("tanh", t), V))), scores)


CASES = {
    "gather": (loops("i k:v2", prefetching(loops("j", Assign(Y, (B, X))))), full @ x),
    "mean": (loops("i k:v1 j", Assign(Y, (B, X, call("reciprocal", D)))), full @ x / d[:, None]),
    "scaled": (loops("i k:v2 j:u2", Assign(Y, (B, X, call("reciprocal", E)))), full / e @ x),
    "scatter": (loops("i j k:v1", Assign(dense("Y", "jk"), (B, call("exp", D), U))), full.T * np.exp(d) @ u),
    "attention": (loops("i j:u4", attention("l:v4")), full * np.tanh(u @ x.T) @ v),
    "count": (loops("i j:u4", Assign(y, (STORED,))), LENGTHS),
    "largest": (loops("i j:u4", Assign(y, (STORED, E), "max")), np.where(pattern(b), e, -np.inf).max(1)),
    "map": (
        loops("i j", Assign(csr("Y", "ij", B), (B, call("exp", E), D))),
        b.multiply(np.exp(e) * d[:, None]),
    ),
    "costly": (loops("i j", Assign(y, (B, call("exp", E)))), full @ np.exp(e)),
    "weighed": (
        loops("i j", Assign(t, (STORED, call("exp", D)))),
        LENGTHS @ np.exp(d),
    ),
    "total": (loops("i j", Assign(t, (B, D))), d @ full.sum(1)),
    "turned": (loops("j:v1 k", Assign(dense("Y", "jk"), (X, coordinate("j")))), x * np.arange(140)[:, None]),
    "tiles": (
        loops(
            "i:t4",
            Where(
                loops("k:v2 i:u4 l", Assign(Y, (T, W))),
                loops("i l:v4", prefetching(loops("j", Assign(T, (B, V))))),
            ),
        ),
        full @ v @ w,
    ),
}


def after(passes, case, widths=("k", "l")):
    """The interpreter that has run a case after `passes`. The IR and the result are checked on the way."""
    tree, expected = CASES[case]
    inputs = StageInputs(Specialisation(np.dtype("f"), 32, 16, tuple((i, EXTENTS[i]) for i in widths)))
    (routine, context), *_ = routines_of(inputs, tree, "stage")
    block, given = routine.body, [*routine.parameters, *(each for _, each in inputs.slots.values())]
    for each in passes:
        block = each(block, context)
        verify(block, given)
    expected = np.ravel(expected.tocsr().data if sp.issparse(expected) else expected)
    values = {"begin": 0, "end": EXTENTS[tree.index], "first": 0, "last": b.nnz}
    values["target"] = np.zeros(expected.size, "f")
    for name, (slot, _) in inputs.slots.items():
        if isinstance(slot, Extent):
            values[name] = EXTENTS[slot.index]
        elif isinstance(slot, Array):
            arrays = {"pos": b.indptr, "crd": b.indices, "values": OPERANDS.get(slot.access.name, b.data)}
            values[name] = arrays[slot.part].astype("f" if slot.part == "values" else int).ravel()
    done = Interpreter("f", values).run(block)
    assert_allclose(values["target"], expected, 1e-4)
    return done


@pytest.mark.parametrize("widths", ["kl", ""], ids=["compiled in", "general"])
@pytest.mark.parametrize("case", CASES)
def test_all_passes_in_order(case, widths):
    after(PASSES, case, widths)


def test_a_shared_divisor_is_applied_once_to_each_sum_that_had_terms():
    assert after([hoist_factors], "mean").counts["/"] == 19 * np.count_nonzero(LENGTHS)


def test_a_loop_that_only_counts_is_gone():
    assert after([remove_dead_code, count_iterations], "count").counts["iterations"] == 11


def test_invariants_leave_their_loops():
    assert after([hoist_invariants], "scatter").counts["exp"] == 11


def test_a_scalar_is_divided_in_place_of_its_vectors():
    assert after([divide_scalars, vectorise], "scaled").counts["/"] == b.nnz


def test_a_map_runs_across_rows_in_full_vectors():
    assert after([flatten_fibres, vectorise], "map").counts["exp"] == b.nnz // 8 + b.nnz % 8


def test_the_last_vector_of_a_fibre_is_padded():
    assert after([pad_fibres, vectorise], "costly").counts["exp"] == np.ceil(LENGTHS / 8).sum()


def test_only_long_sums_are_carried():
    assert after([sum_in_blocks], "costly").counts["carries"] == 135 // 128


def test_vectors_cover_an_extent_with_narrower_ones():
    assert after([vectorise], "gather").counts["X_values"] == b.nnz * len([8, 8, 2, 1])


def test_unrolled_scalars_share_a_vector():
    assert after([hoist_invariants, unroll], "attention").counts["tanh"] == (LENGTHS // 4 + LENGTHS % 4).sum()


def test_lanes_of_several_sums_are_folded_together():
    together = after([vectorise, unroll, assign_accumulators], "attention", "l").counts["shuffle"]
    assert together < 0.7 * after([vectorise, assign_accumulators], "attention", "l").counts["shuffle"]


def test_a_value_is_loaded_once_for_all_vectors():
    assert after([vectorise, share_values], "gather").counts["B_values"] == b.nnz


def test_gathers_ask_for_the_rows_of_later_entries():
    asked = after([prefetch_gathers, vectorise], "gather").prefetched
    assert asked[:29] == [("X_values", 19 * j, 19 * 4) for j in b.indices[32:61]]


def test_a_dense_product_asks_for_the_next_tile():
    asked = {
        offset // 32 for name, offset, _ in after([prefetch_tiles], "tiles").prefetched if name == "V_values"
    }
    assert asked == set(b.indices[b.indptr[4] :])
