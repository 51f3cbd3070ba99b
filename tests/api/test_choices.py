import logging
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_same, random_dense

import sparseauto as sa
from sparseauto.api import choices, contract, records
from sparseauto.runtime import folders

SPMM = "ij,jk->ik"


def graph(rows, per_row=4):
    return sp.random_array((rows, rows + 7), density=per_row / rows, format="csr", rng=rows)


@pytest.fixture
def steps(caplog):
    """A function that returns how many searches, and how many records on disk, were used since last time."""
    caplog.set_level(logging.INFO, "sparseauto")

    def count():
        found = sum(message.startswith(("searched", "found")) for message in caplog.messages)
        caplog.clear()
        return found

    contract._calls.clear()
    choices.forget()
    return count


def test_widths_that_never_repeat_share_a_kernel_until_one_stays(steps):
    B = graph(300)
    for width in range(17, 41):
        X = random_dense(307, width)
        assert_same(sa.einsum(SPMM, B, X), B @ X)
    assert steps() == 4
    for _ in range(600):
        sa.einsum(SPMM, B, X)
    assert steps() == 1


def test_widths_that_repeat_are_compiled_in_at_once(steps):
    for width in (17, 18, 19, 40):
        sa.einsum(SPMM, graph(300), X := random_dense(307, width))
        assert steps() == 1
        for _ in range(3):
            sa.einsum(SPMM, graph(300), X)
        assert steps() == 0
    assert all(known.binding.widths for [history] in [choices._histories.values()] for known in history.known)


def test_a_plan_in_a_stream_has_its_own_widths(steps):
    B = graph(300)
    for width in range(17, 23):
        sa.einsum(SPMM, B, random_dense(307, width))
    with pytest.raises(sa.Error, match="extent 40"):
        sa.plan(SPMM, B, random_dense(307, 40))(B, random_dense(307, 21))


def test_a_stream_of_new_sizes_searches_a_few_times(steps):
    rng = np.random.default_rng(0)
    for rows in rng.integers(50, 3000, 60):
        B, x = graph(int(rows), rng.uniform(2, 20)), random_dense(rows + 7)
        assert_same(sa.einsum("ij,j->i", B, x), B @ x)
    assert steps() <= 8


def test_a_second_process_neither_measures_nor_searches_nor_lowers():
    sa.einsum("ij,j->i", sp.eye_array(77, format="csr"), np.ones(77), threads=5)
    script = """
import numpy as np, scipy.sparse as sp, sparseauto as sa
sa.pipeline.measured = sa.pipeline.build = None
print(sa.einsum("ij,j->i", sp.eye_array(77, format="csr"), np.ones(77), threads=5).sum())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "77.0\n"


@pytest.mark.parametrize("change", ["nothing", "damage", "version", "machine"])
def test_a_record_serves_only_if_it_is_intact_and_current(change, caplog, monkeypatch):
    operands = sp.eye_array(77, format="csr"), np.ones(77)
    before = set(folders.configured().glob("*.txt"))
    monkeypatch.setattr(records, "VERSION", np.random.default_rng().bytes(8).hex())
    choices.forget()
    sa.plan("ij,j->i", *operands)
    choices.forget()
    if change == "damage":
        for path in set(folders.configured().glob("*.txt")) - before:
            path.write_bytes(path.read_bytes()[:-9])
    elif change == "version":
        monkeypatch.setattr(records, "VERSION", records.VERSION + "+")
    elif change == "machine":
        monkeypatch.setattr(records, "host", lambda: "another")
    with caplog.at_level(logging.INFO, "sparseauto"):
        assert sa.plan("ij,j->i", *operands)(*operands).sum() == 77
    assert ("searched" in caplog.text) == (change != "nothing")
