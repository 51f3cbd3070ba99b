import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseauto as sa
from sparseauto.notation import parse
from sparseauto.notation.nodes import Constant, free_indices
from sparseauto.notation.programs import parse_program
from sparseauto.notation.text import show


@pytest.mark.parametrize(
    ("formula", "explicit"),
    [
        ("y(i) = B(i,j)*x(j) + b(i)", "y(i) = sum(j, B(i,j) * x(j)) + b(i)"),
        ("y(i) = B(i,j) - C(i,j)", "y(i) = sum(j, B(i,j)) + sum(j, -C(i,j))"),
        ("y(i) = 2*(B(i,j)*x(j) + b(i))", "y(i) = 2 * (sum(j, B(i,j) * x(j)) + b(i))"),
        ("y(i) = x(j)*(B(i,j) + b(i))", "y(i) = sum(j, x(j) * (B(i,j) + b(i)))"),
        ("A(i,l) = relu(B(i,j)*X(j,l) + b(l))", "A(i,l) = relu(sum(j, B(i,j) * X(j,l)) + b(l))"),
        (
            "y(i) = B(i,j)*sigmoid(C(i,k)*D(j,k))",
            "y(i) = sum(j, B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k))))",
        ),
        ("s = square(B(i,j) - C(i,j))", "s = sum(i, j, square(B(i,j) - C(i,j)))"),
        ("s = square(B(i,j) - U(i,k)*V(j,k))", "s = sum(i, j, square(B(i,j) + sum(k, -U(i,k) * V(j,k))))"),
        ("y(i) = exp(B(i,j))", "y(i) = sum(j, exp(B(i,j)))"),
        ("y(i) = exp(2*B(i,j))", "y(i) = sum(j, exp(2 * B(i,j)))"),
        ("y(i) = B(i,j) / sum(j, B(i,j))", "y(i) = sum(j, B(i,j) / sum(j2, B(i,j2)))"),
        ("s = sum(j, x(j) * sum(j, y(j)))", "s = sum(j, x(j) * sum(j2, y(j2)))"),
        ("s() = a() * (b * (c * d)) / (e * f)", "s = a * b * c * d / (e * f)"),
        ("int(for) = größe(for, 行) * --while(行)", "int(for) = größe(for,行) * while(行)"),
    ],
)
def test_sums_become_explicit(formula, explicit):
    assert show(parse(formula)) == explicit


def test_constants_keep_their_type():
    factors = parse("s = 2 * 2.0 * 1e-3 * -1j * 1_000 * a").value.factors
    values = [factor.value for factor in factors if isinstance(factor, Constant)]
    assert values == [2, 2.0, 0.001, -1j, 1000]
    assert list(map(type, values)) == [int, float, float, complex, int]


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("A(i) = B(i) ¦C(i)", "expected an operator"),
        ("A(i) = B(i) *¦", "found the end of the formula"),
        ("A(i) = (B(i)¦", r"or '\)'"),
        ("A(i,¦i) = B(i)", "repeated on the left"),
        ("A(i,¦j) = B(i)", "j is not on the right"),
        ("A(i) = ¦A(i) + B(i)", "A is the result"),
        ("A(i) = B(i) * ¦B(i,j)", "2 indices here but 1 before"),
        ("A(i) = sum(¦k, B(i))", "does not occur"),
        ("A(i) = x(i) * sum(¦i, B(i))", "on the left side"),
        ("A(i) = sum(¦B(i,j))", "name the indices"),
        ("A(i) = ¦tanhh(B(i))", "tanhh is not a function; did you mean tanh"),
        ("A(i) = B(i) * ¦exp", "exp is a function"),
        ("A(i) = B(i,¦0)", "name of an index"),
        ("A(i) = B(i) ¦^ 2", "the power operator is"),
        ("A(i) ¦+= B(i)", "expected '='"),
        ("A = ¦1e999", "too large"),
        ("A = ¦9223372036854775808", "64 bits"),
    ],
)
def test_errors_put_a_caret_under_the_fault(marked, message):
    formula = marked.replace("¦", "")
    with pytest.raises(sa.Error, match=message) as caught:
        parse(formula)
    assert str(caught.value).splitlines()[1:] == ["    " + formula, "    " + " " * marked.index("¦") + "^"]


@pytest.mark.parametrize(
    "value",
    [
        "(" * 33 + "a" + ")" * 33,
        "exp(" * 3000,
        "a+" * 512 + "a",
        "x(i)+" * 128 + "x(i)",
        "a" * 20_000,
        "*".join(f"x(i{n})" for n in range(129)),
        "B(" + ",".join("i" * 65) + ")",
    ],
    ids=["nesting", "calls", "values", "sums", "length", "indices", "modes"],
)
def test_limits_are_stated(value):
    with pytest.raises(sa.Error, match="limit") as caught:
        parse("s = " + value)
    assert len(str(caught.value)) < 400


def test_the_deepest_formula_is_read_and_shown():
    expression = parse("s = " + "a + b / -exp(" * 32 + "x(i) * y(i)" + ")" * 32)
    assert show(expression).count("exp") == 32


ARITHMETIC = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({})", "-{}"]
CALLS = ["exp({})", "reciprocal({})", "sum(j, x(j) * {})", "sum(k, j, C(j,k) + {})"]
VALUES = st.recursive(
    st.sampled_from(["B(i,j)", "C(j,k)", "x(i)", "x(k)", "a", "1", "2", "0.5", "1j", "0"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(ARITHMETIC + CALLS),
        inner,
        inner,
    ),
    max_leaves=12,
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(VALUES)
def test_shown_formulas_parse_back(value):
    expression = parse(("A(i) = " if "(i" in value else "A = ") + value)
    assert free_indices(expression.value) == expression.result.indices
    assert parse(show(expression)) == expression


WORDS = st.sampled_from([*"ABij(),=+-*/ .1e_\n", "sum(", "exp(", "B(i,j)", "1j", "²", "٣", "\0"])


@pytest.mark.thorough
@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.sampled_from(["", "A = ", "A(i) = "]), st.text(max_size=12) | st.lists(WORDS).map("".join))
def test_any_text_is_read_or_refused(start, rest):
    try:
        expression = parse_program(start + rest)
    except sa.Error as error:
        assert str(error).endswith("^")
    else:
        assert parse(show(expression)) == expression
