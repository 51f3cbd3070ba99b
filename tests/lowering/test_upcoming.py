"""A dense product in a tile asks for the next tile's rows, and reads no index past the last entry."""

import pytest
from oracle import check_einsum, random_dense, random_sparse

import sparseauto as sa

TILE = 48


def planned(subscripts, schedule, *operands):
    plan = sa.plan(subscripts, *operands, schedule=schedule, threads=3)
    check_einsum(subscripts, *operands, run=plan)
    return plan.source


def gather_then_multiply(rows, width, density=0.2):
    schedule = sa.schedule("ij,jk,kl->il", {"B": "csr"}).loopfuse(2, share=1).split("i", TILE).unfuse("i")
    schedule = schedule.prefetch("j", [0]).reorder("ilk", [1]).unroll("i", 4, [1]).vectorize("l", [1], size=2)
    B = random_sparse((rows, 70), density).tocsr()
    return planned("ij,jk,kl->il", schedule, B, random_dense(70, width), random_dense(width, 37))


@pytest.mark.parametrize("rows", [1, TILE, TILE + 1, 5 * TILE - 1])
@pytest.mark.parametrize("density", [0, 0.02, 0.9])
def test_gathered_rows(rows, density):
    assert "[next" in gather_then_multiply(rows, 33, density)


def test_a_short_sum_leaves_no_time_for_it():
    assert "[next" not in gather_then_multiply(100, 8)


@pytest.mark.parametrize("rows", [TILE, 5 * TILE - 1])
def test_a_product_that_sums_over_the_tile(rows):
    schedule = sa.schedule("ik,il->kl", {}, "ikl").split("i", TILE).reorder("ikli")
    schedule = schedule.unroll("k", 4).vectorize("l", size=2)
    assert "__builtin_prefetch" in planned(
        "ik,il->kl", schedule, random_dense(rows, 21), random_dense(rows, 37)
    )
