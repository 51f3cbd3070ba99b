import contextlib
import itertools
import random

import numpy as np
import pytest
from reference_kernels import KERNELS
from tree_interpreter import assert_computes_its_expression, by_loops, random_operands

import sparseauto as sa
from sparseauto.ir.legality import check
from sparseauto.ir.sections import sections
from sparseauto.ir.start import formatted
from sparseauto.ir.tree import Assign
from sparseauto.pruning.space import Space

CSR = {"B": "csr"}


def assert_like_numpy(schedules, subscripts):
    operands = random_operands(schedules[0].expression)
    expected = np.einsum(subscripts, *operands.values())
    for schedule in schedules:
        check(schedule.expression, schedule.root)
        assert np.allclose(by_loops(schedule.root, operands), expected), str(schedule)


@pytest.mark.thorough
@pytest.mark.parametrize("number", [4, 7])
def test_every_schedule_is_legal_distinct_and_right(number):
    kernel = KERNELS[number]
    schedules = list(sa.schedules(kernel.subscripts, kernel.formats))
    assert len(set(schedules)) == len({str(schedule) for schedule in schedules}) == len(schedules)
    assert set(kernel.published) <= {schedule.brackets() for schedule in schedules}
    assert_like_numpy(schedules, kernel.subscripts)


@pytest.mark.thorough
@pytest.mark.parametrize("number", [1, 2, 3, 5, 6, 8])
def test_a_sample_of_the_larger_spaces_is_right_and_is_rebuilt_by_directives(number):
    kernel, rng = KERNELS[number], random.Random(number)
    space = Space(formatted(kernel.subscripts, kernel.formats))

    def shuffled(state, _):
        choices = list(space.choices(state))
        return [(choice, (None,) * len(choice.parts)) for choice in rng.sample(choices, len(choices))]

    schedules = [next(space.schedules(shuffled, None)) for _ in range(25)]
    assert_like_numpy(schedules, kernel.subscripts)
    for schedule in schedules:
        assert ".from_json" not in schedule.directives()
        assert eval(schedule.directives()) == schedule


@pytest.mark.thorough
def test_the_space_is_what_the_directives_reach():
    """Cuts that take a lone operand only copy it, here, and the space leaves those out."""

    def neighbours(schedule):
        for path, section in sections(schedule.root):
            if isinstance(section.end, Assign):
                for order in itertools.permutations(section.order):
                    with contextlib.suppress(sa.Error):
                        yield schedule.reorder(order, path)
                if len(section.end.factors) == 3:
                    for operands in ("BCD", "BDC", "CDB"):
                        fused = schedule.permute(operands).loopfuse(2)
                        for share in range(len(next(sections(fused.root))[1].loops) + 1):
                            cut = schedule.permute(operands).loopfuse(2, share=share)
                            yield cut.permute(["B", "T1"], [1]) if operands == "CDB" else cut

    reached, waiting = set(), [sa.schedule("ij,jk,kl", CSR)]
    while waiting:
        if (schedule := waiting.pop()) not in reached:
            reached.add(schedule)
            waiting += neighbours(schedule)
    assert reached == set(sa.schedules("ij,jk,kl", CSR))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "formats"),
    [
        ("A(i,l) = relu(B(i,j) * X(j,k) * W(k,l) + b(l))", CSR),
        ("y(i) = B(i,j) * tanh(C(i,k) * D(j,k)) * x(j)", CSR),
        ("y(i) = (B(i,j) + C(i,j)) * x(j) * z(i)", {"B": "csr", "C": "csr"}),
        ("y(i) = sum(j, B(i,j)) * sum(j, C(i,j) * x(j))", CSR),
        ("s = x(i) * x(i) * y(i) * z(i)", {}),
        ("s = x(i) * y(j) * z(i) * w(i)", {}),
        ("ij,ji,j->i", {"B": "csr", "C": "csr"}),
        ("ii,i", CSR),
        ("s = 2", {}),
    ],
)
def test_formulas_have_spaces_too(formula, formats):
    schedules = list(sa.schedules(formula, formats))
    assert len(set(schedules)) == len(schedules) > 0
    for schedule in schedules:
        check(schedule.expression, schedule.root)
        assert_computes_its_expression(schedule)


def test_vast_spaces_are_lazy():
    chain = ",".join(map("".join, itertools.pairwise("abcdefghijklmnopqrstuvwxyz")))
    assert len(set(itertools.islice(sa.schedules(chain, CSR), 20))) == 20
