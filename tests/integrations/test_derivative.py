"""The printed gradients of random formulas, interpreted densely, against PyTorch's autograd."""

import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sparseauto.errors import NotationError
from sparseauto.notation import parse
from sparseauto.notation.nodes import Access, Addition, Call, Constant, Product, Sum
from sparseauto.notation.operators import RESERVED
from sparseauto.notation.text import show

torch = pytest.importorskip("torch")

from sparseauto.torch import derivative  # noqa: E402

EXTENT = 3
IN_TORCH = {"leaky_relu": torch.nn.functional.leaky_relu, "step": lambda x: (x > 0).double()}
REAL_ONLY = {"leaky_relu", "relu", "sign", "step"}


def value(node, operands, at):
    match node:
        case Access(name, indices):
            return operands[name][tuple(at[index] for index in indices)]
        case Constant(number):
            return torch.tensor(number, dtype=operands["x"].dtype)
        case Product(parts) | Addition(parts):
            return (math.prod if isinstance(node, Product) else sum)(value(x, operands, at) for x in parts)
        case Call(function, (argument,)):
            x = value(argument, operands, at)
            return (IN_TORCH.get(function) or getattr(torch, function))(x).to(x.dtype)
        case Sum((first, *rest), body):
            inner = Sum(tuple(rest), body) if rest else body
            return sum(value(inner, operands, {**at, first: n}) for n in range(EXTENT))


def interpreted(expression, operands):
    indices = expression.result.indices
    grids = torch.meshgrid(*[torch.arange(EXTENT)] * len(indices), indexing="ij") if indices else ()
    return value(expression.value, operands, dict(zip(indices, grids, strict=True)))


def formulas(functions):
    leaves = st.sampled_from(["x(i)", "x(j)", "x(k)", "B(i,j)", "B(j,k)", "B(k,i)", "B(j,j)", "c", "0.7"])
    sides = st.recursive(
        leaves,
        lambda inner: st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from("+-**/"), inner),
            st.builds("{}({})".format, st.sampled_from(sorted(functions)), inner),
            st.builds("sum({0}, x({0}) * {1})".format, st.sampled_from("jk"), inner),
        ),
        max_leaves=5,
    )
    return st.builds("A(i) = {} * {} + x(i)".format, sides, sides)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@settings(max_examples=60)
@given(data=st.data())
def test_gradients_match_autograd(dtype, data):
    try:
        expression = parse(
            data.draw(formulas(RESERVED - {"sum"} - (REAL_ONLY if dtype.is_complex else set())))
        )
    except NotationError:
        assume(False)
    generator = torch.Generator().manual_seed(0)
    shapes = {"x": (EXTENT,), "B": (EXTENT, EXTENT), "c": (), derivative.SEED: (EXTENT,)}
    known = {
        name: torch.rand(shape, dtype=dtype, generator=generator) + 0.2 for name, shape in shapes.items()
    }
    leaves = [known[name].requires_grad_() for name in expression.operands]
    expected = torch.autograd.grad(
        interpreted(expression, known), leaves, known[derivative.SEED], materialize_grads=True
    )
    assume(all(gradient.abs().max() < 1e6 for gradient in expected))
    known |= {f"{derivative.OPERAND}{position}": leaf.detach() for position, leaf in enumerate(leaves)}
    for index in (letter + suffix for letter in "ijk" for suffix in ("", "2", "3", "4", "5")):
        known[derivative.ONES + index] = torch.ones(EXTENT, dtype=dtype)
        known[derivative.IDENTITY + index] = torch.eye(EXTENT, dtype=dtype)
    for position, want in enumerate(expected):
        terms = derivative.gradient(expression, position, tiny=1e-300 if dtype.is_complex else None)
        got = sum((interpreted(parse(show(term)), known) for term in terms), torch.zeros_like(want))
        torch.testing.assert_close(got, want)
