"""Launches of trees that are built by hand: passes, local tensors, several results, and memory."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from trees import csr, dense, in_turn, loops

from sparseauto.formats import Format
from sparseauto.ir.passes import local_tensors, passes
from sparseauto.ir.tree import Assign, stages, target_of
from sparseauto.lowering.kernel import Specialisation
from sparseauto.lowering.program import lower_program
from sparseauto.notation.nodes import Access, Addition, Call, Constant, Product
from sparseauto.runtime import library
from sparseauto.runtime.grouping import setting_of
from sparseauto.runtime.launch import Launch
from sparseauto.scheduler.prediction import Workload
from sparseauto.storage import Tensor, tensor


def joined(text, body):
    return replace(loops(text, body), joins=True)


def launch_of(root, results, extents, threads, entries=0):
    spec = Specialisation(np.dtype(float), 16, 16)
    kernel = lower_program(root, spec)
    load = Workload(threads, 3 * threads - 2, (1, 1), entries)
    workloads = {target_of(stage).name: load for stage in stages(root)}
    setting = setting_of(root, kernel, spec, results, workloads, extents)
    return Launch(setting, library.load(kernel.source), results, threads, 1 << 30)


def call(launch, extents, **operands):
    arrays = [
        operands[name] if format.is_dense else tensor(operands[name], format).arrays()
        for name, format in launch.inputs
    ]
    made = launch(launch.numbers_for(extents, {}), arrays)
    return [x.to_numpy() if isinstance(x, Tensor) else x for x in made]


def attention(levels):
    """Softmax over each row of G, then a gather to Y and a scatter to Z."""
    G = Access("G", ("i", "j"), Format(levels))
    score, weight = (Access(name, ("i", "j", "h"), Format(levels + "d"), G) for name in ("score", "weight"))
    top, total = dense("top", "ih"), dense("total", "ih")
    shifted = Addition((score, Product((Constant(-1), top))))
    share = (weight, Call("reciprocal", (total,)))
    return in_turn(
        loops("i j h:v1", Assign(score, (G, dense("Q", "ih"), dense("K", "jh")))),
        joined("i j h:v1", Assign(top, (score,), "max")),
        joined("i j h:v1", Assign(weight, (Call("exp", (shifted,)),))),
        joined("i j h:v1", Assign(total, (weight,))),
        joined("i j h:v1", Assign(dense("Y", "ih"), (*share, dense("K", "jh")))),
        joined("i j h:v1", Assign(dense("Z", "jh"), share)),
    )


def graph(rows, columns):
    """Rows of every weight, one of them longer than any tile."""
    shares = np.resize([0, 0.002, 0.0001, 0.01, 0, 0.001], rows)[:, None]
    shares[rows // 2 :][:1] = 1
    rng = np.random.default_rng(0)
    return sp.csr_array((rng.random((rows, columns)) < shares) * rng.uniform(0.5, 1, (rows, columns)))


@pytest.mark.parametrize("levels", ["ds", "ss"])
@pytest.mark.parametrize("threads", [1, 2, 64])
@pytest.mark.parametrize("results", [["Y", "Z"], ["Z", "weight", "total", "Y"]])
def test_stages_take_turns_on_tiles_of_rows(levels, threads, results):
    root, planned = attention(levels), {"i": 40, "j": 9000, "h": 3}
    launch = launch_of(root, results, planned, threads, entries=500)
    assert len(passes(root)) == 1
    for rows, columns, heads in [(70, 3000, 3), (1, 5, 1), (0, 4, 2), (300, 200, 5)]:
        rng = np.random.default_rng(rows)
        G, Q, K = graph(rows, columns), rng.random((rows, heads)), rng.random((columns, heads))
        stored = G.toarray()[..., None]
        score = np.where(stored != 0, stored * Q[:, None] * K, -1e3)
        weight = np.exp(score - score.max(1, keepdims=True)) * (stored != 0)
        total = weight.sum(1)
        share = weight / np.maximum(total, 1e-9)[:, None]
        expected = {"Y": (share * K).sum(1), "Z": share.sum(0), "weight": weight, "total": total}
        made, again = (call(launch, {"i": rows, "j": columns, "h": heads}, G=G, Q=Q, K=K) for _ in range(2))
        for name, got, same in zip(results, made, again, strict=True):
            np.testing.assert_allclose(got, expected[name], err_msg=name)
            assert got.tobytes() == same.tobytes()


def test_local_tensors_take_no_memory_for_each_entry():
    root, extents = attention("ds"), {"i": 10**6, "j": 100, "h": 8}
    assert local_tensors(root, ["Y", "Z"]) == {"score", "top", "weight", "total"}
    assert local_tensors(root, ["Y", "Z", "top"]) == {"score", "weight", "total"}
    assert local_tensors(attention("ss"), ["Y", "Z"]) == {"score", "weight"}
    assert launch_of(root, ["Y", "Z"], extents, 64, entries=10**8).temporary_bytes(extents) < 64 * 2**21


def test_a_stage_that_needs_other_rows_starts_a_new_pass():
    G = csr("G", "ij")
    root = in_turn(
        loops("i j", Assign(dense("d", "i"), (G,))),
        joined("i j", Assign(dense("e", "j"), (G, dense("d", "j")))),  # another row of d
        joined("i", Assign(dense("y", "i"), (dense("e", "i"),))),  # a scattered tensor
    )
    assert list(map(len, passes(root))) == [1, 1, 1]
    A = graph(50, 50)
    [y] = call(launch_of(root, ["y"], {"i": 50, "j": 50}, 2), {"i": 50, "j": 50}, G=A)
    np.testing.assert_allclose(y, A.sum(0) * A.sum(1))


def test_memory_is_used_again_after_its_last_reader():
    G, count, n = csr("G", "ij"), 12, 2000
    steps = [loops("i j", Assign(dense(f"x{k + 1}", "i"), (G, dense(f"x{k}", "j")))) for k in range(count)]
    root, extents, results = in_turn(*steps), {"i": n, "j": n}, [f"x{count}", "x3"]
    launch = launch_of(root, results, extents, 1)
    assert 2 * 8 * n <= launch.temporary_bytes(extents) < 2.1 * 8 * n
    A, powers = sp.random_array((n, n), density=0.002, rng=0, format="csr"), [np.ones(n)]
    for _ in range(count):
        powers.append(A @ powers[-1])
    np.testing.assert_allclose(call(launch, extents, G=A, x0=powers[0]), [powers[count], powers[3]])


def test_python_steps_in_for_new_patterns_and_other_formats():
    G, square = csr("G", "ij"), csr("S", "ik")
    scaled, turned = csr("W", "ik", square), Access("W", ("i", "k"), Format("ds", (1, 0)))
    root = in_turn(
        loops("i j", Assign(dense("d", "i"), (G,))),
        loops("i j k", Assign(square, (G, csr("G", "jk")))),
        loops("i k", Assign(scaled, (square, dense("d", "k")))),
        loops("k i", Assign(dense("y", "k"), (turned, dense("d", "i")))),
    )
    A, extents = graph(60, 60), dict.fromkeys("ijk", 60)
    y, S = call(launch_of(root, ["y", "S"], extents, 2, entries=100), extents, G=A)
    np.testing.assert_allclose(S, (A @ A).toarray())
    np.testing.assert_allclose(y, A.sum(1) @ (S * A.sum(1)))
