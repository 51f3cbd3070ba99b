import pytest

from sparseauto.loops.expressions import ONE, REAL, ZERO, Apply, Element, Pointer, Type, Variable, real
from sparseauto.loops.instructions import Carry, For, If, Jump, Let, Reduce, Write
from sparseauto.loops.verifier import InvalidLoopsError, verify

a, n = Variable("a", REAL), Variable("n")
given, target = Pointer("x", "real", (ZERO,), is_constant=True), Pointer("y", "real", (ZERO,))
wide, narrow = Element(given, (ZERO,), 8), Element(given, (ZERO,), 4)

FAULTS = {
    "n is not defined": [For(n, ZERO, ONE), Let(a, given[n])],
    "n is defined twice": [Let(n, ZERO), For(n, ZERO, ONE)],
    "a is constant": [Let(a, given[ZERO]), Write(a, given[ONE])],
    "x is constant": [Write(given[ZERO], given[ONE])],
    "a gets a value": [Let(a, wide)],
    "y is written": [Write(target[ZERO], wide, "sum")],
    "a changes its type": [Let(a, given[ZERO]), Write(target[ZERO], Variable("a", Type("real", 2)))],
    "is no": [Let(Variable("v", wide.type), real("*", wide, narrow))],
    "exp of": [Let(a, Apply("exp", (ONE,), REAL))],
    "needs 1 integer": [Let(a, given[ZERO, ONE])],
    "inside its own Reduce": [Reduce((a,), "sum", (Write(a, wide, "max"),))],
    "only a sum": [Reduce((a,), "max", (Carry((a,)),))],
    "must be a flag": [If(ONE)],
    "must be integers": [For(n, ZERO, given[ZERO])],
    "outside all loops": [Jump("break")],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault):
    with pytest.raises(InvalidLoopsError, match=fault):
        verify(FAULTS[fault], [given, target])
