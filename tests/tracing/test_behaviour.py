"""A decorated function behaves as the undecorated one does."""

import functools
import inspect
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from jit_oracle import assert_same, assert_unchanged_by_jit, operands

import sparseauto as sa
from sparseauto.tracing import decorator
from sparseauto.tracing.trace import Trace

GIVEN = operands()
A, B, U, V, x = (GIVEN[name] for name in "ABUVx")
SCALE = np.ones(3)


def check(function, cls=sp.csr_array, dtype=np.float64):
    """Compare the two on the operands that the function's parameters name."""
    given = operands(cls=cls, dtype=dtype)
    arguments = [given[name] for name in inspect.signature(function).parameters]
    assert_unchanged_by_jit(function, *arguments, tolerance=1e-4 if dtype == np.float32 else 1e-9)


@sa.jit
def step(B, U, V):
    """One step."""
    R = B.multiply(U @ V.T)
    return R @ V, R.T @ U


def test_a_masked_product_is_one_program_and_is_never_built():
    n, rng = 4_000, np.random.default_rng(0)
    B = sp.csr_array((np.ones(n), (np.arange(n), rng.permutation(n))))
    U, V = rng.random((2, n, 4))

    @sa.jit
    def interrupted(B, U, V):
        P = U @ V.T
        U[:] = np.sort(V)
        R = B.multiply(P)
        return R @ V, R.T @ U

    R = sp.csr_array(((U * V[B.indices]).sum(axis=1), B.indices, B.indptr))
    tracemalloc.start()
    try:
        assert_same(step(B, U, V), (R @ V, R.T @ U))
        assert_same(interrupted(B, U, V), (R @ V, R.T @ np.sort(V)))
        assert tracemalloc.get_traced_memory()[1] < n * n
    finally:
        tracemalloc.stop()
    text = step.explain(B, U, V)
    assert "Program 1, fused" in text
    assert "U(i,k) * V(j,k)" in text
    assert text.endswith("Nothing ran outside the programs.")


def changes_an_operand_that_a_pending_value_reads(B, x):
    y = B @ x
    x *= 2
    z = B @ x
    B.data[:] = 1
    return y, z, B @ x


def changes_it_through_a_view_and_other_code(U, V):
    view, P, Q = U[:5], U @ V.T, U + 1
    view.fill(7)
    np.add(V, 1, out=V)
    return P, Q


def changes_a_result_that_has_aliases_and_views(U, V):
    P = U @ V.T
    same, view, double = P, P.T, 2 * P
    P += 1
    Q = U * 2
    alias = Q
    Q -= U / 4
    return same, view, double, alias, alias is Q, view.base is P


def changes_a_buffer_in_a_generator_and_a_property(x):
    def refilled():
        for n in range(3):
            x[:] = n
            yield x

    class Counter:
        @property
        def next(self):
            x[0] += 1
            return 1

    total, counter = 0, Counter()
    for buffer in refilled():
        total = total + buffer * 2
    return total, x * 3 + counter.next


def lets_values_out(B, x):
    class Holder:
        pass

    holder, log = Holder(), []
    holder.y = B @ x
    log.append((B @ x).sum())
    return holder.y, log, memoryview(x * 2).nbytes, type(log[0]) is np.float64


def asks_for_types(B, x):
    R, y = 2 * B, B @ x
    found = sp.issparse(R), isinstance(y, np.ndarray), type(R), np.isscalar(y.sum()), len(y)
    return found, R.shape, R.format, y.dtype, y.ndim, hasattr(y, "nnz")


def branches_and_loops(A, y):
    while (A @ y).max() > 1:
        y = y / 2
    return y if y.sum() > 0 else -y


def fails_after_a_change(B, x, y):
    x += 1
    return B @ y


def catches_errors(B, x, y):
    try:
        z = B @ x
        z = z + x
    except ValueError:
        z = z * 2
    with np.errstate(divide="raise"):
        try:
            return 1 / (z - z)
        except FloatingPointError:
            return B / 0


@pytest.mark.parametrize(
    "function",
    [
        changes_an_operand_that_a_pending_value_reads,
        changes_it_through_a_view_and_other_code,
        changes_a_result_that_has_aliases_and_views,
        changes_a_buffer_in_a_generator_and_a_property,
        lets_values_out,
        asks_for_types,
        branches_and_loops,
        fails_after_a_change,
        catches_errors,
    ],
)
def test_a_function_that(function):
    check(function)


def test_aliased_arguments_stay_aliased():
    def function(x, y):
        z = x * 2
        y += 1
        return z + x, x is y

    assert_unchanged_by_jit(function, x, x)
    assert sa.jit(lambda v: np.asarray(v))(x) is x
    assert sa.jit(lambda M: M.tocsr())(B) is B
    assert np.shares_memory(sa.jit(lambda M: M.T)(B).data, B.data)


def test_globals_closures_and_defaults_are_read_on_each_call(always_fused, monkeypatch):
    shift, weights = 1.0, np.ones(3)

    def function(V, *, factor=2.0):
        return B @ V * SCALE * weights * factor + shift

    decorated = sa.jit(function)
    assert_same(decorated(V), function(V))
    monkeypatch.setitem(globals(), "SCALE", np.arange(3.0))
    shift, weights[1], function.__kwdefaults__ = -3.0, 5, {"factor": 0.5}
    assert_same(decorated(V), function(V))
    assert_same(decorated(factor=7.0, V=V), function(V, factor=7.0))


class Model:
    def __init__(self):
        self.U, self.V = U, V

    def scores(self):
        return self.U @ self.V.T

    @sa.jit
    def error(self, B):
        masked = functools.partial(sa.jit(lambda M, P: M.multiply(P)), B)
        return masked(self.scores()).sum()


def test_methods_and_nested_calls_join_one_program():
    model = Model()
    assert_same(model.error(B), B.multiply(U @ V.T).sum())
    assert Model.error(model, B) == pickle.loads(pickle.dumps(model.error))(B)
    text = model.error.explain(B)
    assert "Program 1" in text
    assert "Program 2" not in text


def test_it_looks_like_the_function():
    assert (step.__name__, step.__doc__) == ("step", "One step.")
    assert list(inspect.signature(step).parameters) == ["B", "U", "V"]
    assert pickle.loads(pickle.dumps(step)) is step
    assert sa.jit(np.negative)(x)[0] == -x[0]
    with pytest.raises(TypeError, match=r"step\(\) missing 1 required positional argument: 'V'"):
        step(B, U)
    with pytest.raises(sa.OperandTypeError, match="takes a function"):
        sa.jit(True)


def test_threads_keep_their_traces_apart():
    meeting, results = threading.Barrier(2, timeout=60), {}

    @sa.jit
    def function(U, n):
        P = U @ V.T * n
        meeting.wait()
        results[n] = B.multiply(P)

    threads = [threading.Thread(target=function, args=(U, n)) for n in (2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_same([results[2], results[3]], [B.multiply(U @ V.T * n) for n in (2, 3)])


def test_strict_refuses_what_has_no_formula_and_explain_names_it():
    def function(B, x):
        x += 1
        return np.sort(B @ x)

    line, before = function.__code__.co_firstlineno, x.copy()
    text = sa.jit(function).explain(B, x)
    assert f"line {line + 1}: +=: it changes an array in place" in text
    assert f"line {line + 2}: sort: it has no formula" in text
    assert "since the arrays are too small" in text
    with pytest.raises(sa.NotFusedError, match=r"\+=: it changes an array in place; .* leave out strict"):
        sa.jit(strict=True)(function)(B, x)
    assert np.array_equal(x, before)
    assert_same(sa.jit(step.__wrapped__, strict=True)(B, U, V), step.__wrapped__(B, U, V))


@pytest.mark.parametrize("cls", [sp.csr_array, sp.csc_matrix])
def test_a_diagonal_joins_a_sum_with_a_sparse_matrix(cls, always_fused):
    def laplacians(A, U, y):
        looped = A + sp.eye_array(A.shape[0])
        return looped @ U, sp.diags_array(y - y[0]) - A, sla.norm(looped)

    given = operands(cls=cls)
    assert_unchanged_by_jit(laplacians, given["A"], given["U"], given["y"])
    text = sa.jit(laplacians).explain(given["A"], given["U"], given["y"])
    assert "it adds a diagonal" not in text and "norm" not in text


def test_tracing_pauses_where_it_costs_more_than_it_saves_unless_a_branch_may_hide_a_product(monkeypatch):
    def straight(x):
        return 2 * x + 1

    def branching(x, round):
        return np.outer(x, x).sum() if round else 2 * x + 1

    traces, x = [], np.ones(3000)
    monkeypatch.setattr(decorator, "Trace", lambda *given: traces.append(1) or Trace(*given))
    for function, arguments, count in (sa.jit(straight), [x], 1), (sa.jit(branching), [x, 0], 6):
        for _ in range(5):
            assert_same(function(*arguments), 2 * x + 1)
        assert len(traces) == count


def test_matrices_keep_their_meaning(always_fused):
    def function(B, x):
        rows = B.sum(axis=1)
        return B.T * rows, B * x, B.multiply(rows), B.max(axis=0)

    check(function, sp.csr_matrix)


def test_zeros_are_kept_and_dropped_as_scipy_does(always_fused):
    check(lambda B, C, X: (B.multiply(X > 2), (B - B + C).multiply(X > 2)), sp.csc_array)


def test_a_zero_that_scipy_drops_meets_no_infinity(always_fused):
    def function(B, x):
        x[::2] = np.inf
        return (B > 3) @ x

    check(function)


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_a_result_has_scipys_order_of_entries(format, always_fused):
    def function(M, U, V):
        return M.multiply(U @ V.T), -M.T * 2

    by_rows = B.T.tocsr() if format == "csc" else B
    order = np.lexsort((-by_rows.indices, by_rows.tocoo().row))
    unsorted = sp.csr_array((by_rows.data[order], by_rows.indices[order], by_rows.indptr), by_rows.shape)
    M = unsorted.T if format == "csc" else unsorted.asformat(format)
    for results in zip(sa.jit(function)(M, U, V), function(M, U, V), strict=True):
        assert_same(*([*R.tocoo().coords, R.data] for R in results))


def test_integers_wrap_before_they_meet_floats(always_fused):
    def function(n, x):
        return (n * n + 1) * x

    assert_unchanged_by_jit(function, np.full(len(x), 2**20 + 1, np.int32), x)
