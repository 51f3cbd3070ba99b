"""Schedules of the space, and schedules by hand, compute what NumPy does."""

import itertools
import random

import numpy as np
import pytest
from oracle import assert_same, check_einsum, random_dense, random_sparse
from reference_kernels import KERNELS, operands_of

import sparseauto as sa
from sparseauto.ir.start import formatted
from sparseauto.pruning.space import Space

PIECES = 16


def check(kernel, schedules):
    operands = operands_of(kernel)
    for schedule in schedules:
        try:
            check_einsum(
                kernel.subscripts, *operands, run=sa.plan(kernel.subscripts, *operands, schedule=schedule)
            )
        except Exception as error:
            error.add_note(schedule.brackets())
            raise


def every(kernel):
    return sa.schedules(kernel.subscripts, kernel.formats)


@pytest.mark.slow
@pytest.mark.parametrize("piece", range(PIECES))
@pytest.mark.parametrize("number", [4, 7])
def test_every_schedule(number, piece):
    check(KERNELS[number], itertools.islice(every(KERNELS[number]), piece, None, PIECES))


@pytest.mark.thorough
@pytest.mark.parametrize("number", KERNELS)
def test_a_sample_of_the_space(number):
    check(KERNELS[number], random_schedules(KERNELS[number].subscripts, KERNELS[number].formats, 6))


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2, 3, 5, 6, 8])
def test_a_larger_sample_of_the_space(number):
    check(KERNELS[number], random_schedules(KERNELS[number].subscripts, KERNELS[number].formats, 60, seed=1))


def random_schedules(subscripts, formats, count, seed=0):
    """Each is a random walk through the choices, since the first of the enumeration are all alike."""
    space, rng = Space(formatted(subscripts, formats)), random.Random(seed)

    def shuffled(state, _):
        choices = list(space.choices(state))
        return [(choice, (None,) * len(choice.parts)) for choice in rng.sample(choices, len(choices))]

    return [next(space.schedules(shuffled, None)) for _ in range(count)]


def start(number, order=None):
    return sa.schedule(KERNELS[number].subscripts, KERNELS[number].formats, order)


BY_HAND = {
    "split": (4, lambda: start(4).split("i", 4).split("l", 2).split("j", 3)),
    "vectorize": (4, lambda: start(4, "iljk").vectorize("l", size=2)),
    "vectorized sum": (1, lambda: start(1).loopfuse(3).vectorize("k").vectorize("l")),
    "unroll": (4, lambda: start(4).unroll("j", 4).unroll("k", 2).vectorize("l")),
    "unrolled scalars": (1, lambda: start(1, "ikjl").unroll("j", 4).vectorize("l")),
    "parallelize": (6, lambda: start(6).parallelize("i").prefetch("k")),
    "parallel sum": (5, lambda: start(5).loopfuse(2).parallelize("i")),
    "parallel tiles": (7, lambda: start(7).split("i", 2).parallelize("i")),
    "unfused split": (4, lambda: start(4).loopfuse(1, pol=False, share=0)),
    "unfused, sparse result": (7, lambda: start(7).loopfuse(2, share=0)),
    "two producers": (2, lambda: start(2).loopfuse(3, share=0).loopfuse(1, pol=False, path=[1], share=0)),
    "tile of a temporary": (4, lambda: start(4, "ikjl").loopfuse(2).unfuse("k").split("i", 4).unfuse("i")),
    "following a pattern": (1, lambda: start(1).loopfuse(3, share=0).follow("T1", "B")),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_directives(name):
    number, build = BY_HAND[name]
    check(KERNELS[number], [build()])


def test_a_fibre_that_is_missing_is_not_spread_out():
    B, formats = random_sparse((9, 200), 0.5), {"B": "dcsr", "C": "dcsr"}
    operands = sa.tensor(B, "dcsr"), sa.tensor(B.toarray() * (np.arange(9) < 3)[:, None], "dcsr")
    schedule = sa.schedule("ij,ij->", formats).split("j", 48)
    plan = sa.plan("ij,ij->", *operands, schedule=schedule)
    assert plan.source.index("if (found") < plan.source.index("C_map1[")
    check_einsum("ij,ij->", *operands, run=plan)


@pytest.mark.thorough
@pytest.mark.parametrize("number", KERNELS)
def test_the_concrete_search_finds_legal_schedules(number):
    kernel = KERNELS[number]
    for schedule, _ in sa.plan(kernel.subscripts, *operands_of(kernel, 40, 20)).alternatives(6):
        assert sa.Schedule.from_json(schedule.to_json()) == schedule


@pytest.mark.thorough
def test_the_concrete_search_reaches_tiles_of_a_fibre():
    shape, rng = (8, 20_000, 20_000), np.random.default_rng(0)
    coords = [rng.integers(0, extent, 20_000) for extent in shape]
    factors = [random_dense(extent, 32) for extent in shape]
    operands = sa.tensor((np.ones(20_000), coords), shape=shape), *factors
    found = sa.plan("ijk,il,jm,kn->lmn", *operands).alternatives(6)
    tiled = [schedule for schedule, _ in found if "'[tile" in schedule.brackets()]
    assert tiled
    rows = (factor[at] for factor, at in zip(factors, coords, strict=True))
    expected = np.einsum("el,em,en->lmn", *rows, optimize=["einsum_path", (1, 2), (0, 1)])
    assert_same(sa.plan("ijk,il,jm,kn->lmn", *operands, schedule=tiled[0])(*operands), expected)
