import contextlib
import pickle
import random

import pytest
from tree_interpreter import assert_computes_its_expression

import sparseauto as sa
from sparseauto.ir.sections import sections

TTMC = "A(l,m,n) = B(i,j,k) * C(i,l) * D(j,m) * E(k,n)"
ATTENTION = "A(i,l) = B(i,j) * sigmoid(sum(k, C(i,k) * D(j,k))) * E(j,l)"
CSR = {"B": "csr"}


def ttmc():
    return sa.schedule(TTMC, formats={"B": "dss"}, order="lmnijk")


def gcn():
    return sa.schedule("ij,jk,kl->il", CSR)


def test_the_running_example():
    b, c = ttmc().loopfuse(3), ttmc().loopfuse(2)
    d = c.reorder("mknj", path=[1]).loopfuse(2, path=[1])
    assert b.brackets() == "l m <T(k); i j' k': T += BCD, n k: A += TE>"
    assert c.brackets() == "l <T(j,k); i j' k': T += BC, m n j k: A += TDE>"
    assert d.brackets() == "l <T(j,k); i j' k': T += BC, m k <t; j: t += TD, n: A += tE>>"
    assert b.linearize() == c.linearize() == ttmc()
    assert d.linearize(path=[1]) == c.reorder("mknj", path=[1])


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gcn().loopfuse(1, pol=False), "<T(j,l); j k l: T += CD, i j' l: A += BT>"),
        (lambda: gcn().loopfuse(2, share=0), "<T(i,k); i j' k: T += BC, i k l: A += TD>"),
        (lambda: gcn().permute("DBC").loopfuse(1, False), "i <T(k); j' k: T += BC, k l: A += DT>"),
        (lambda: gcn().permute([2, "B", 1]), "i j' k l: A += DBC"),
        (
            lambda: sa.schedule("ij,jk,kl,lm").loopfuse(2, share=0).loopfuse(1, False, [1], share=0),
            "<T1(i,k); i j k: T1 += BC, <T2(k,m); k l m: T2 += DE, i k m: A += T1 * T2>>",
        ),
        (
            lambda: gcn().loopfuse(2).split("i", 8).unfuse("i").parallelize("i").vectorize("l"),
            "i[parallel, tile 8] <T(i,k); i j' k: T += BC, i k l[vector]: A += TD>",
        ),
        (
            lambda: gcn().unroll("j", 4).prefetch("j").split("k", 2).reorder("ijklk"),
            "i j'[unroll 4, prefetch] k[tile 2] l k: A += BCD",
        ),
        (lambda: gcn().relayout({"B": "coo"}), "i' j' k l: A += BCD"),
        (lambda: gcn().relayout({"B": "csc"}), "j i' k l: A += BCD"),
        (
            lambda: sa.schedule(ATTENTION, CSR).unfuse("l"),
            "i j' <t; k: t += CD, l: A += B * sigmoid(t) * E>",
        ),
        (
            lambda: sa.schedule("y(row) = M(row,col) * x(col)", order="col, row"),
            "col row: y += Mx",
        ),
        (
            lambda: (
                sa.schedule("A(i,l) = relu(B(i,j) * X(j,k) * W(k,l))", CSR)
                .loopfuse(1, False, [0])
                .hoist("T2")
            ),
            "<T(j,l); l j k: T += XW, i l <t; j': t += BT, A += relu(t)>>",
        ),
        (lambda: sa.schedule("ij,j", {"B": "coo"}), "i' j': A += BC"),
    ],
)
def test_directives_build_what_was_asked_for(build, expected):
    schedule = build()
    assert schedule.brackets() == expected
    assert ".from_json" not in schedule.directives()
    assert eval(schedule.directives()) == schedule


def test_a_temporary_can_follow_a_pattern():
    schedule = sa.schedule("ij,ik,jk,jl->il", CSR).loopfuse(3, share=0).follow("T1", "B")
    assert (str(schedule.memory), str(schedule.time)) == ("nnz_B", "nnz_B*(k + l)")
    assert '.follow("T1", "B(i,j)")' in schedule.directives()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sa.schedule("ij,j", CSR, "ji"), "B stores its levels in the order i, j"),
        (lambda: sa.schedule("ij,j", CSR, "i"), "each of the loops i, j once"),
        (lambda: sa.schedule("ij,j", {"X": "csr"}), "operands are B, C"),
        (lambda: sa.schedule("ij,j", {"B": "dss"}), "format of B: .* 3 levels"),
        (lambda: sa.schedule("ij,j", "csr"), "must map names to formats"),
        (lambda: ttmc().loopfuse(2).reorder("ikj", [0]), r"path \[0\], B .* j must be outside loop k"),
        (lambda: ttmc().loopfuse(2).reorder("mn", [1]), "are m, n, j, k"),
        (lambda: ttmc().loopfuse(4), "loc must be from 1 to 3"),
        (lambda: ttmc().loopfuse(2, share=7), "share must be from 0 to 6"),
        (lambda: ttmc().loopfuse(2, [1]), "give a path as path="),
        (lambda: ttmc().loopfuse(2.0), "loc must be an integer"),
        (lambda: ttmc().loopfuse(2, path=[0]), r"no path \[0\]"),
        (lambda: ttmc().loopfuse(2, path=1), "path must be a list"),
        (lambda: ttmc().loopfuse(2).loopfuse(1), r"at the paths \[0\], \[1\]"),
        (lambda: ttmc().permute("BCD"), "list each of them once"),
        (lambda: ttmc().unfuse("l"), "no loop over l is shared"),
        (lambda: gcn().loopfuse(2).relayout({"B": "coo"}), "no branch inside its loops i, j"),
        (lambda: ttmc().hoist("T1"), "no temporary T1"),
        (lambda: gcn().vectorize("j"), "j is a level of the sparse tensor B"),
        (lambda: gcn().vectorize("k").vectorize("l"), "two vectorised loops, k and l"),
        (lambda: gcn().vectorize("x"), "no loop over x"),
        (lambda: gcn().loopfuse(2).vectorize("k"), "choose one with path="),
        (lambda: gcn().unroll("i", 2), "i is a level of the sparse tensor B"),
        (lambda: gcn().unroll("k", 17), "from 1 to 16"),
        (lambda: gcn().parallelize("k"), "only an outermost loop"),
        (lambda: gcn().parallelize("i").reorder("kijl"), "only an outermost loop"),
        (lambda: gcn().prefetch("k"), "no stored coordinates"),
        (lambda: gcn().lead("j", "C"), "cannot walk C"),
        (lambda: gcn().split("i", 0), "size of loop i must be from 1"),
        (lambda: gcn().split("i", 8).split("i", 2), "at most once"),
        (lambda: gcn().split("j", 8).reorder("jijkl"), "a tile of j must be inside i"),
        (lambda: gcn().relayout({"B": "dense"}), "must be sparse too"),
        (lambda: gcn().loopfuse(2).follow("T1", "B"), "first sparse levels of B"),
        (
            lambda: sa.schedule("ij,ik,jk->ij", CSR).loopfuse(1, False).reorder("ji"),
            "i must be outside loop j",
        ),
    ],
)
def test_refusals_give_the_reason(build, message):
    with pytest.raises(sa.Error, match=message):
        build()


def test_schedules_are_values():
    schedule = ttmc().loopfuse(2)
    assert len({schedule, ttmc().loopfuse(2), pickle.loads(pickle.dumps(schedule))}) == 1
    assert len({schedule, ttmc(), schedule.vectorize("n"), schedule.permute("CB", [0])}) == 4
    with pytest.raises(AttributeError):
        schedule.root = ttmc().root


def random_directive(schedule, rng):
    path, section = rng.choice(list(sections(schedule.root)))
    index = rng.choice(section.order or ("i",))
    loc, pol = rng.randint(1, 3), rng.random() < 0.5
    return rng.choice(
        [
            lambda: schedule.loopfuse(loc, pol, path),
            lambda: schedule.loopfuse(loc, pol, path, share=rng.randint(0, 3)),
            lambda: schedule.reorder(rng.sample(section.order, len(section.order)), path),
            lambda: schedule.permute(rng.sample(range(loc + 1), loc + 1), path),
            lambda: schedule.split(index, 2, path),
            lambda: schedule.unfuse(index, path),
            lambda: schedule.hoist(f"T{loc}", path, share=rng.randint(0, 2)),
            lambda: schedule.vectorize(index, path),
            lambda: schedule.linearize(path) if path else schedule,
        ]
    )()


@pytest.mark.parametrize(
    "formula",
    [
        "A(i,l) = B(i,j) * C(i,k) * D(j,k) * E(j,l)",
        "A(i,j) = B(i,j) * C(i,k) * D(j,k) * 2",
        "A(i,l) = B(i,j) * tanh(C(i,k) * D(j,k)) * E(j,l)",
        "A(i,l) = relu(B(i,j) * X(j,k) * W(k,l) + b(l)) * x(i)",
        "y(i) = sum(j, B(i,j)) * sum(j, C(i,j) * x(j)) * x(i)",
    ],
)
def test_whatever_directives_accept_is_right_and_can_be_saved_and_rebuilt(formula):
    rng = random.Random(0)
    for _ in range(25):
        schedule = sa.schedule(formula, CSR)
        for _ in range(12):
            with contextlib.suppress(sa.Error):
                schedule = random_directive(schedule, rng)
        assert_computes_its_expression(schedule, extent=3)
        assert_computes_its_expression(schedule.linearize())
        assert sa.Schedule.from_json(schedule.to_json()).root == schedule.root
        assert eval(schedule.directives()) == schedule
