from dataclasses import replace

import pytest

import sparseauto as sa
from sparseauto.ir.legality import check
from sparseauto.ir.start import formatted
from sparseauto.ir.tree import Assign, Forall, Sequence, Step, Where, nest
from sparseauto.notation.nodes import Access, Call, Constant


def tensor(name, indices=""):
    return Access.dense(name, tuple(indices))


def loops(order, target, *factors):
    return nest(tuple(order), Assign(target, factors))


y, B, x, t = tensor("y", "i"), tensor("B", "ij"), tensor("x", "j"), tensor("T1")
SPMV = "y(i) = B(i,j) * x(j)"


@pytest.mark.parametrize(
    ("formula", "root", "message"),
    [
        (SPMV, loops("ij", y, B), "which is not"),
        (SPMV, loops("ij", y, B, x, x), "which is not"),
        (SPMV, loops("ij", y, tensor("B", "ji"), x), "which is not"),
        (SPMV, loops("ijk", y, B, x), "which is not"),
        (SPMV, Sequence((loops("ij", y, B, x),) * 2), "which is not"),
        ("y(i) = 2 * B(i,j)", loops("ij", y, Constant(2.0), B), "which is not"),
        (SPMV, loops("i", y, B, x), "no loop over j"),
        (SPMV, loops("iji", y, B, x), "inside another loop over i"),
        (SPMV, loops("ij", tensor("z", "i"), B, x), r"computes z\(i\)"),
        (SPMV, loops("ij", y, B, x, t), "neither an operand nor a temporary"),
        (SPMV, Where(loops("ij", y, B, x), loops("j", t, x)), "never reads T1"),
        (SPMV, Where(loops("ij", y, B, t), loops("j", t, x)), "which is not"),
        (SPMV, Where(loops("ij", y, B, x), loops("j", x, x)), "a name of its own"),
        (SPMV, Forall("k", loops("ij", y, B, x), Step.TILE, 2), "tile of k that no loop walks"),
        (
            "y(i) = exp(B(i,j) * x(j))",
            nest(("i", "j"), Where(loops("", y, Call("exp", (t,))), loops("", t, B, x))),
            "which is not",
        ),
        (
            "y(i) = exp(B(i,j) * x(j))",
            Forall(
                "i", Forall("j", Where(loops("", y, Call("exp", (t,))), loops("j", t, B, x)), Step.TILE, 2)
            ),
            "must keep it",
        ),
        ("y(i) = sum(j, B(i,j)) * sum(j, x(j))", loops("ij", y, B, x), "which is not"),
    ],
)
def test_trees_that_compute_something_else_are_refused(formula, root, message):
    with pytest.raises(sa.Error, match=message):
        check(formatted(formula, None), root)


def test_a_result_cannot_take_the_pattern_of_an_operand_that_does_not_bound_it():
    expression = formatted("A(i,j) = exp(B(i,j))", {"B": "csr"})
    sparse = expression.value.arguments[0]
    result = replace(expression.result, format=sparse.format, pattern_source=sparse)
    with pytest.raises(sa.Error, match="outside the pattern of B"):
        check(expression, loops("ij", result, expression.value))
