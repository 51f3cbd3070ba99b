import numpy as np
import pytest

import sparseauto as sa

a = sa.schedule("ijk,il,jm,kn->lmn", formats={"B": "dss"}, order="lmnijk")
b = a.loopfuse(3)
c = a.loopfuse(2)
d = c.reorder("mknj", path=[1]).loopfuse(2, path=[1])


def test_the_table_of_the_running_example():
    assert [(str(s.time), str(s.memory), s.loop_depth, s.memory_depth) for s in (a, b, c, d)] == [
        ("l*m*n*nnz_B", "0", 6, 0),
        ("l*m*(nnz_B + k*n)", "k", 5, 1),
        ("l*(nnz_B + j*k*m*n)", "j*k", 5, 2),
        ("l*(nnz_B + j*k*m + k*m*n)", "j*k", 4, 2),
    ]


def times(i, j, k, l, m, n, density):
    return [s.time.at(i=i, j=j, k=k, l=l, m=m, n=n, nnz_B=density * i * j * k) for s in (a, b, c, d)]


def test_the_four_cases_of_the_running_example():
    ta, tb, _, td = times(1800, 800, 1000, 64, 16, 32, 0.008)
    assert (round(ta / td, 1), round(tb / td, 2)) == (237.5, 7.44)
    ta, tb, _, td = times(1800, 1600, 2000, 64, 16, 32, 0.002)
    assert (round(ta / td, 1), round(tb / td, 2)) == (92.5, 2.91)
    assert np.argmin(times(1, 200, 4000, 256, 200, 196, 0.002)) == 0
    ta, tb, _, td = times(265, 1207, 479, 251, 234, 42, 0.0033)
    assert (round(ta / tb, 1), round(td / tb, 2)) == (40.4, 1.14)


@pytest.mark.parametrize(
    ("schedule", "time", "memory"),
    [
        (
            sa.schedule("ijk,jl,km->ilm", {"B": "dss"}).permute("BDC").loopfuse(2),
            "m*(nnz_B + l*nnz_B_1)",
            "m",
        ),
        (sa.schedule("ij,jk,kl", {"B": "dcsr"}).loopfuse(2), "k*(nnz_B + l*nnz_B_0)", "k"),
        (sa.schedule("ij,jk,kl", {"B": "dcsr"}).loopfuse(2, share=0), "k*(nnz_B + i*l)", "i*k"),
        (sa.schedule("ijk,kl,lm->ijm", {"B": "dss"}).loopfuse(2, share=0), "l*(nnz_B + m*nnz_B_1)", "i*j*l"),
        (
            sa.schedule("ij,jk,kl", {"B": "csr"}).loopfuse(2).split("i", 8).unfuse("i"),
            "k*(nnz_B + i*l)",
            "8*k",
        ),
        (sa.schedule("ij,jk", {"B": "csr", "C": "csr"}), "nnz_B*nnz_C/j", "0"),
        (sa.schedule("y(i) = exp(B(i,j))", {"B": "csr"}), "i*j", "0"),
        (sa.schedule("A(i,j) = B(i,j) + C(i,j)", {"B": "csr", "C": "csr"}), "nnz_B + nnz_C", "0"),
    ],
)
def test_sparse_loops_count_stored_positions(schedule, time, memory):
    assert (str(schedule.time), str(schedule.memory)) == (time, memory)


def test_at_is_exact_and_ignores_what_it_does_not_need():
    assert d.memory.at(j=800, k=np.int32(1000), unused=None) == 800_000
    assert d.memory.at(j=np.int64(2**62 + 1), k=4) == 2**64 + 4
    assert a.memory.at() == 0
    for sizes, message in [
        ({"j": 1}, "size for k"),
        ({"j": 1, "k": "2"}, "number"),
        ({"j": 1, "k": -1}, "negative"),
    ]:
        with pytest.raises(sa.Error, match=message):
            d.memory.at(**sizes)


def test_a_symbol_never_stands_for_two_sizes():
    with pytest.raises(sa.Error, match="nnz_B would stand for two sizes"):
        _ = sa.schedule("y(i) = B(i,nnz_B)", {"B": "csr"}).time
