import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, check_einsum, random_dense, random_sparse

import sparseauto as sa
from sparseauto.api import facts, tuning
from sparseauto.ir.tree import leaves
from sparseauto.machine import Machine
from sparseauto.runtime import toolchain

CHAIN = "ij,jk,kl->il"
B = random_sparse((2000, 2000), 0.01).tocsr()
OPERANDS = B, random_dense(2000, 8), random_dense(8, 5)


def first_product(plan):
    return {factor.name for factor in next(leaves(plan.schedule.root)).factors}


def test_the_association_follows_the_sizes():
    assert first_product(sa.plan(CHAIN, B, np.ones((2000, 4)), np.ones((4, 256)))) == {"B", "C"}
    assert first_product(sa.plan(CHAIN, B, np.ones((2000, 256)), np.ones((256, 4)))) == {"C", "D"}


def test_two_large_factors_are_multiplied_before_they_are_gathered(monkeypatch):
    monkeypatch.setattr(facts, "host", lambda: Machine(32, 16, 32 << 10, 512 << 10, 32 << 20))
    rows = 250_000
    columns = np.random.default_rng(0).integers(rows, size=4 * rows, dtype=np.int32)
    starts = np.arange(0, 4 * rows + 1, 4, dtype=np.int32)
    graph = sp.csr_array((np.ones(4 * rows, np.float32), columns, starts))
    graph.sum_duplicates()
    C, D = np.ones((2, graph.shape[1], 16), np.float32)
    plan = sa.plan("ij,jk,jk,kl->il", graph, C, D, np.ones((16, 16), np.float32))
    assert {"C", "D"} <= first_product(plan) and "B" not in first_product(plan)


def test_one_kernel_serves_other_graphs(monkeypatch):
    plan = sa.plan(CHAIN, *OPERANDS)
    monkeypatch.setattr(toolchain.Compiler, "build", lambda *_: pytest.fail("it compiled again"))
    for shape, density in [((1, 3), 0.9), ((300, 70), 0.2), ((3000, 900), 0.001), ((4, 4), 0.1)]:
        graph = random_sparse(shape, density).tocsr()
        check_einsum(CHAIN, graph, random_dense(shape[1], 8), OPERANDS[2], run=plan)


def test_a_plan_takes_a_tensor_and_operands_by_name():
    plan = sa.plan(CHAIN, *OPERANDS)
    assert_same(plan(sa.tensor(B), D=OPERANDS[2], C=OPERANDS[1]), B @ OPERANDS[1] @ OPERANDS[2])


def test_other_strides_and_index_widths_fit():
    plan, (_, C, D) = sa.plan(CHAIN, *OPERANDS), OPERANDS
    wide = B.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    assert_same(plan(wide, np.asfortranarray(C), D[::-1]), B @ C @ D[::-1])
    out = np.empty((2000, 5))
    assert plan(*OPERANDS, out=out) is out
    assert_same(out, B @ C @ D)


@pytest.mark.parametrize(
    ("operands", "message"),
    [
        (OPERANDS[:2], "takes 3 operands"),
        ((B, np.ones((2000, 9)), np.ones((9, 5))), "extent 8 of index 'k', not 9"),
        ((B.tocsc(), *OPERANDS[1:]), "reads B as csr, but it is csc"),
        ((B.toarray(), *OPERANDS[1:]), "reads B as csr, but it is dense"),
        ((B, sp.csr_array(OPERANDS[1]), OPERANDS[2]), "reads C as dense"),
        ((B * 1j, *OPERANDS[1:]), "computes float64, but these operands give complex128"),
    ],
)
def test_operands_that_do_not_fit_are_refused(operands, message):
    with pytest.raises(sa.Error, match=message):
        sa.plan(CHAIN, *OPERANDS)(*operands)


def test_a_plan_shows_what_runs_and_why():
    plan = sa.plan("ij,ik,jk,jl->il", B, *(random_dense(2000, 32, seed=n) for n in range(3)))
    text = plan.explain()
    for line in (
        *str(plan.schedule).splitlines(),
        "Temporaries:",
        "Conversions:",
        "unfused nest:",
        "Runners-up:",
    ):
        assert line in text
    assert plan.cost.iterations == pytest.approx(2 * 32 * B.nnz, rel=0.05)
    assert "vector_size" in plan.source
    seconds = [cost.seconds for _, cost in plan.alternatives(5)]
    assert len(seconds) > 1
    assert seconds[0] == pytest.approx(plan.cost.seconds)


def test_a_plan_pickles_and_keeps_no_operand():
    copy = pickle.loads(saved := pickle.dumps(sa.plan(CHAIN, *OPERANDS)))
    assert_same(copy(*OPERANDS), B @ OPERANDS[1] @ OPERANDS[2])
    assert len(saved) < 10_000


def test_tuning_is_remembered(monkeypatch):
    tuned = sa.plan(CHAIN, *OPERANDS, tune=True)
    assert_same(tuned(*OPERANDS), B @ OPERANDS[1] @ OPERANDS[2])
    monkeypatch.setattr(tuning, "least_seconds", lambda *_: pytest.fail("it timed again"))
    assert sa.plan(CHAIN, *OPERANDS, tune=True).schedule == tuned.schedule


def test_a_schedule_must_match_the_call():
    with pytest.raises(sa.Error, match="formats="):
        sa.plan(CHAIN, *OPERANDS, schedule=sa.schedule(CHAIN))
    with pytest.raises(sa.Error, match="the schedule computes"):
        sa.plan(CHAIN, *OPERANDS, schedule=sa.schedule("ij,jk->ik", formats={"B": "csr"}))


def test_a_schedule_takes_diagonals_other_formats_and_other_results():
    S = random_sparse((9, 9), 0.5)
    for subscripts, options in [
        ("ii,ij->j", {}),
        ("ij,jk->ik", {"format": "csr"}),
        ("ij,ij->ij", {"format": "dense"}),
    ]:
        schedule = sa.schedule(subscripts, formats={"B": "csc"})
        plan = sa.plan(subscripts, S, random_dense(9, 9), schedule=schedule, **options)
        assert plan.schedule == schedule
        check_einsum(subscripts, S, random_dense(9, 9), run=plan, **options)
