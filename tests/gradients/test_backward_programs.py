"""The one backward program of random programs, against dense autograd."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import dense, is_sparse, pattern, seeds
from random_programs import Generator

import sparseauto as sa
from sparseauto.gradients import differentiate
from sparseauto.notation import parse


def as_tuple(results):
    return results if isinstance(results, tuple) else (results,)


def derivative_of(text, operands):
    entries = tuple(sa.tensor(x).nnz if is_sparse(x) else None for x in operands)
    return differentiate(text, tuple(np.shape(x) for x in operands), entries, (True,) * len(operands))


def gradients(text, operands, weights):
    """The gradient for each operand of the sum of all results, each times its array of `weights`."""
    derivative = derivative_of(text, operands)
    outputs = as_tuple(sa.evaluate(derivative.forward, *operands))
    backward = derivative.backward([number < derivative.results for number in range(len(outputs))])

    def given(kind, number, mode):
        if kind in ("ones", "identity"):
            extent = operands[number].shape[mode]
            return np.ones(extent) if kind == "ones" else sp.eye_array(extent, format="csr")
        if kind == "seed" and is_sparse(outputs[number]):
            stored = pattern(outputs[number])
            return sp.coo_array((weights[number][stored], np.nonzero(stored)), shape=stored.shape)
        return {"output": outputs, "seed": weights}.get(kind, operands)[number]

    found = (
        as_tuple(sa.evaluate(backward.text, *(given(*source) for source in backward.inputs)))
        if backward.text
        else ()
    )
    known = dict(zip(backward.gradients, found, strict=True))
    return [dense(known[n]) if n in known else np.zeros(np.shape(x)) for n, x in enumerate(operands)]


@pytest.mark.parametrize("wrap", [sp.csr_array, sa.tensor])
def test_a_sparse_operand_that_no_result_needs(wrap):
    text, x = "unused(i) = S(i,j) * x(j); y(j) = tanh(sum(k, x(j) * x(k)))", np.arange(3.0) / 9
    found = gradients(text, [wrap(sp.eye_array(3, format="csr")), x], [np.ones(3)])
    slopes = 1 - np.tanh(x * x.sum()) ** 2
    np.testing.assert_allclose(found[1], slopes * x.sum() + slopes @ x)


@pytest.mark.parametrize("seed", seeds(6))
def test_gradients_of_random_programs(seed):
    torch = pytest.importorskip("torch")
    generator = Generator(seed, torch, whole=False)
    text, named, results = generator.program()
    weights = [np.random.default_rng(seed).uniform(-1, 1, result.shape) for result in results]
    sum((result * torch.tensor(w)).sum() for result, w in zip(results, weights, strict=True)).backward()
    names = parse(text).operands
    for name, found in zip(names, gradients(text, [named[name] for name in names], weights), strict=True):
        leaf = generator.leaves[name]
        expected = np.zeros(leaf.shape) if leaf.grad is None else leaf.grad.numpy() * pattern(named[name])
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7, err_msg=f"{name} in\n{text}")


ISOLATED = sp.csr_array(np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0, 0, 0, 0.0]]))


@pytest.mark.parametrize(
    ("scale", "slope"),
    [
        ("1 / sqrt(d(i)) / sqrt(d(j))", -1),
        ("1 / d(i)", -1),
        ("log(d(j))", 2),
        ("tanh(0 / d(i)) + d(j) ** -1", -1),
    ],
)
def test_an_isolated_node_has_a_gradient_of_zero(scale, slope):
    operands = [ISOLATED, np.ones((4, 2)), ISOLATED.sum(axis=1)]
    _, of_features, of_degrees = gradients(
        f"Y(i,k) = A(i,j) * X(j,k) * ({scale})", operands, [np.ones((4, 2))]
    )
    np.testing.assert_allclose(of_degrees, [slope] * 3 + [0])
    assert not of_features[3].any()


def test_ties_share_the_gradient_of_a_maximum_with_entries_that_are_not_stored():
    B = sp.csr_array(([0.0, -1.0, 2.0, 2.0], [0, 1, 0, 2], [0, 2, 4]), shape=(2, 4))
    [found] = gradients("m(i) = max(j, B(i,j))", [B], [np.ones(2)])
    np.testing.assert_allclose(found, [[1 / 3, 0, 0, 0], [0.5, 0, 0.5, 0]])


def test_attention_saves_a_maximum_and_a_sum_for_each_row_and_head():
    text = "Y(i,h,f) = softmax(j in A(i,j), sum(k, Q(i,h,k) * K(j,h,k))) * V(j,h,f)"
    shapes = ((1000, 1000), *[(1000, 4, 16)] * 3)
    derivative = differentiate(text, shapes, (9000, None, None, None), (False, True, True, True))
    assert [result.indices for result in parse(derivative.forward).results[1:]] == [("i", "h")] * 2


def test_a_gradient_through_argmax_is_refused_at_its_place():
    derivative = derivative_of("y(i) = w(i) * argmax(j, X(i,j))", [np.ones(3), np.ones((3, 2))])
    with pytest.raises(sa.NotationError, match=r"through argmax(.*\n){2} {18}\^"):
        derivative.backward([True, *[False] * (len(parse(derivative.forward).results) - 1)])
