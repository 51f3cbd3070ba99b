import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseauto as sa
from sparseauto.notation import parse
from sparseauto.notation.nodes import accesses
from sparseauto.notation.subscripts import parse_subscripts, split_call
from sparseauto.notation.text import show


def contract(expression, operands):
    """Evaluate through explicit sublists, which leave NumPy nothing to infer."""
    numbers = {}
    arguments = []
    for access, operand in zip(accesses(expression.value), operands, strict=True):
        arguments += [operand, [numbers.setdefault(index, len(numbers)) for index in access.indices]]
    return np.einsum(*arguments, [numbers[index] for index in expression.result.indices])


@pytest.mark.parametrize(
    ("subscripts", "ndims", "formula"),
    [
        ("ij,jk", None, "A(i,k) = B(i,j) * C(j,k)"),
        ("ba", None, "A(a,b) = B(b,a)"),
        ("aZ", None, "A(Z,a) = B(a,Z)"),
        ("ii", None, "A = B(i,i)"),
        (" i i -> i ", None, "A(i) = B(i,i)"),
        (",i", None, "A(i) = B * C(i)"),
        ("", None, "A = B"),
        ("...j,j...", (3, 2), "A(e0,e1) = B(e0,e1,j) * C(j,e1)"),
        ("i->...i", (1,), "A(i) = B(i)"),
    ],
)
def test_subscripts_and_formulas_give_the_same_expression(subscripts, ndims, formula):
    assert show(parse(subscripts, ndims)) == formula
    assert parse(subscripts, ndims) == parse(formula)


PIECES = st.sampled_from([*"iijjkK ", "...", "..."] * 4 + [".", "-", ">", "->", "1", ",", "\t", "é"])
TERMS = st.lists(PIECES, max_size=3).map("".join)


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(st.lists(st.tuples(TERMS, st.integers(0, 2)), min_size=1, max_size=3), st.none() | TERMS)
def test_agrees_with_numpy_on_meaning_and_refusal(terms, output):
    subscripts = ",".join(term for term, _ in terms) + ("" if output is None else "->" + output)
    ndims = tuple(sum(map(str.isalpha, term)) + extra * ("..." in term) for term, extra in terms)
    rng = np.random.default_rng(0)
    operands = [rng.integers(1, 9, (2,) * ndim) for ndim in ndims]
    try:
        expected = np.einsum(subscripts, *operands)
    except ValueError:
        with pytest.raises(sa.Error):
            parse_subscripts(subscripts, ndims)
    else:
        assert np.array_equal(contract(parse_subscripts(subscripts, ndims), operands), expected)


def test_sublists():
    x, y = object(), object()
    assert split_call(x, [0, 26], y, (26, ...)) == ("Aa,a...", (x, y))
    assert split_call(x, np.array([1, 0]), []) == ("BA->", (x,))
    assert split_call(b"i", x) == ("i", (x,))


@pytest.mark.parametrize(
    "call", [(), ("i",), (1, [52]), (1, [-1]), (1, [0.0]), (1, 2), (1, "i"), (1, [True])]
)
def test_bad_calls_raise_what_numpy_raises(call):
    with pytest.raises((TypeError, ValueError)) as theirs:
        np.einsum(*call)
    with pytest.raises(sa.Error) as ours:
        split_call(*call)
    assert isinstance(ours.value, theirs.type)


def test_operands_have_distinct_names_up_to_the_limit():
    assert len(set(parse(",".join("i" * 64)).operands) - {"A"}) == 64
    with pytest.raises(sa.Error, match="limit is 64"):
        parse(",".join("i" * 65))


@pytest.mark.parametrize(
    ("subscripts", "ndims", "message"),
    [
        ("ij,jk", (2,), "names 2 operands, but 1"),
        ("ij,jk", (2, 3), r"operand 1 \(C\) has 3 modes"),
        ("ij->k", None, "'k' appears in no operand"),
        ("ij->ii", None, "'i' is repeated"),
        ("...i", None, "write those indices out"),
        ("...i->i", (2,), "output needs a '...'"),
        ("i$j", None, r"i\$j\n     \^"),
    ],
)
def test_refusals_name_the_fault(subscripts, ndims, message):
    with pytest.raises(sa.Error, match=message):
        parse(subscripts, ndims)
