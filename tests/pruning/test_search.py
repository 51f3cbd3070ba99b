import subprocess
import sys
from collections import Counter
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_kernels import KERNELS

import sparseauto as sa
from sparseauto.ir.start import formatted
from sparseauto.pruning import prune, solver
from sparseauto.pruning.dominance import SymbolicCost
from sparseauto.pruning.selection import Selector, weighed_time

CSR = {"B": "csr"}
HALF_CACHE = 2_500_000  # float32 elements in half of 20 MB


@cache
def survivors(number, rules="published", skip=()):
    kernel = KERNELS[number]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prune, "COUNTING_EFFORT", 50_000)
        return prune.prune(formatted(kernel.subscripts, kernel.formats), rules, kernel.constraints, skip=skip)


@cache
def one_of_each_class(number, published):
    kernel = KERNELS[number]
    return list(
        {SymbolicCost.of(s, published): s for s in sa.schedules(kernel.subscripts, kernel.formats)}.values()
    )


def forms(found):
    return {schedule.brackets() for schedule in found.schedules}


@pytest.mark.thorough
@pytest.mark.parametrize("number", KERNELS)
def test_the_published_schedules_survive(number):
    assert set(KERNELS[number].published) <= forms(survivors(number))


@pytest.mark.thorough
def test_2a_and_5b_win_at_run_time():
    sizes = {"i": 100_000, "j": 100_000, "k": 64, "l": 64, "m": 64, "nnz_B": 3_000_000}
    assert survivors(2).selector.select(sizes, HALF_CACHE).brackets() == KERNELS[2].published[0]
    sizes = {"i": 12092, "j": 9184, "k": 28818, "l": 16, "m": 16, "n": 16, "nnz_B": 3e7, "nnz_B_1": 337_365}
    assert survivors(5).selector.select(sizes, HALF_CACHE).brackets() == KERNELS[5].published[1]
    assert survivors(5).selector.select(sizes, 0).memory_depth == 0


def test_selection_takes_the_fastest_that_fits_or_else_the_smallest():
    start = sa.schedule("ijk,il,jm,kn->lmn", {"B": "dss"}, "lmnijk")
    b, d = start.loopfuse(3), start.loopfuse(2).reorder("mknj", [1]).loopfuse(2, path=[1])
    selector = Selector([b, d], published=True)
    sizes = {"i": 1800, "j": 800, "k": 1000, "l": 64, "m": 16, "n": 32, "nnz_B": 11_520_000}
    assert selector.select(sizes, HALF_CACHE) == d
    assert selector.select(sizes | {"j": 1600, "k": 2000}, HALF_CACHE) == b
    assert selector.select(sizes, 10) == b
    with pytest.raises(sa.Error, match="needs the size j"):
        selector.select({}, 10)


def test_the_default_rules_keep_rows_where_the_published_ones_keep_scalars():
    row, whole = "i <T(k); j' k: T += BC, k l: A += TD>", "<T(j,l); j k l: T += CD, i j' l: A += BT>"
    found = survivors(4, "default")
    assert {row, whole} <= forms(found)
    assert found.why_dropped(survivors(4).schedules[0]).stage == "dominance"
    sizes = {"i": 10**5, "j": 10**5, "nnz_B": 5 * 10**6}
    assert found.selector.select(sizes | {"k": 16, "l": 256}, found.rules.budget).brackets() == row
    assert found.selector.select(sizes | {"k": 256, "l": 16}, found.rules.budget).brackets() == whole


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("expr", "formats"),
    [
        ("ij,jk,kl", CSR),
        ("ijk,jl,km->ilm", {"B": "sss"}),
        ("ij,ik,jk->ij", CSR),
        ("ij,jk,k", {"B": "csr", "C": "dcsr"}),
        ("y(i) = B(i,j) * tanh(C(i,k) * D(j,k)) * x(j)", CSR),
        ("y(i) = (B(i,j) + C(i,j)) * x(j) * z(i)", {"B": "csr", "C": "csr"}),
    ],
)
@pytest.mark.parametrize(("rules", "skip"), [("published", ()), ("published", (1, 2)), ("default", (1,))])
def test_the_dynamic_program_agrees_with_brute_force(expr, formats, rules, skip):
    found = prune.prune(formatted(expr, formats), rules, skip=skip)
    left = {
        schedule: SymbolicCost.of(schedule, rules == "published") for schedule in sa.schedules(expr, formats)
    }
    history = [left]
    if not skip:
        history.append(left := {s: cost for s, cost in left.items() if s.memory_depth < 3})
        depths = {(s.loop_depth, s.memory_depth) for s in left}
        front = [a for a in depths if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in depths)]
        history.append(left := {s: c for s, c in left.items() if (s.loop_depth, s.memory_depth) in front})
    best = found.rules.dominance.front(Counter(left.values()))
    history.append(left := {schedule: cost for schedule, cost in left.items() if cost in best})
    counted = [(len(kept), len(set(kept.values()))) for kept in history]
    assert [(stage.schedules, stage.classes) for stage in found.stages][: len(counted)] == counted
    assert set(found.classes) == set(best)
    assert set(found.schedules) == set(left) if rules == "published" else set(found.schedules) <= set(left)


def test_with_every_stage_skipped_the_whole_space_survives():
    found = prune.prune(formatted("ij,jk,k", CSR), "published", skip=[1, 2, 3])
    assert Counter(found.schedules) == Counter(sa.schedules("ij,jk,k", CSR))


def scales(low, high):
    return st.floats(0, 1).map(lambda x: low * (high / low) ** x)


@pytest.mark.thorough
@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from([4, 6]), scales(1, 1e9))
def test_stage_3_never_drops_the_cheapest(data, number, capacity):
    ranges = {4: [(11000, 5.56e6)] * 2 + [(8, 256)], 6: [(3, 2.9e6), (2048, 2.82e6), (2, 2.55e7)]}[number]
    i, j, k, l, m = (round(data.draw(scales(*ends))) for ends in [*ranges, (8, 256), (8, 256)])
    nnz = i * j * data.draw(scales(1e-7, 1e-3)) if number == 4 else i * j * k * data.draw(scales(1e-10, 1e-5))
    fibres = data.draw(scales(max(nnz / k, 1), max(min(nnz, i * j), 1)))
    sizes = {"i": i, "j": j, "k": k, "l": l, "m": m, "nnz_B": max(nnz, 1), "nnz_B_1": fibres}
    for found in (survivors(number, skip=(1, 2)), survivors(number, "default")):
        published = found.rules.published
        room = capacity if published else found.rules.budget
        fitting = [s for s in one_of_each_class(number, published) if s.memory.at(**sizes) <= room]
        chosen = found.selector.select(sizes, room)
        assert chosen.memory.at(**sizes) <= room
        least = min(weighed_time(schedule, published).at(**sizes) for schedule in fitting)
        assert weighed_time(chosen, published).at(**sizes) == pytest.approx(least)


def test_constraints_prune_and_an_undecided_query_does_not(monkeypatch):
    def classes(*constraints):
        return len(prune.prune(formatted("ij,jk,kl", CSR), "published", constraints, skip=[1, 2]).classes)

    tight = ["i == j", "10 * k < l", "nnz_B > 2 * i"]
    assert classes(*tight) == 1 < classes()
    monkeypatch.setattr(solver.Solver, "solve", lambda *_: (solver.Answer.UNKNOWN, {}))
    assert classes(*tight) == classes()


def test_each_dropped_schedule_has_a_verdict():
    found = survivors(5)
    start = sa.schedule(KERNELS[5].subscripts, KERNELS[5].formats, "lmnijk")
    assert found.why_dropped(found.schedules[0]) is None
    assert "T1(j,k,l) has too many indices" in str(found.why_dropped(start.loopfuse(2, share=0)))
    verdict = found.why_dropped(start)
    assert (verdict.stage, verdict.by.loop_depth, verdict.by.memory_depth) == ("depth front", 5, 0)
    for rules, skip in [("published", ()), ("published", (1, 2)), ("default", ())]:
        found = survivors(4, rules, skip)
        for schedule in one_of_each_class(4, published=False):
            verdict = found.why_dropped(schedule)
            assert (verdict is None) == (schedule in found.schedules)
            assert verdict is None or verdict.by in found.schedules or verdict.stage.startswith("memory")
    with pytest.raises(sa.Error, match="give a schedule of"):
        found.why_dropped(start)


@pytest.mark.thorough
@pytest.mark.parametrize(("number", "rules"), [(2, "published"), (5, "published"), (4, "default")])
def test_a_survivor_is_selected_at_the_sizes_that_need_it(number, rules):
    found = survivors(number, rules)
    needs = {cost: found.needed_at(alike[0]) for cost, alike in found.classes.items()}
    assert sum(sizes is not None for sizes in needs.values()) >= 2
    for cost, sizes in needs.items():
        if sizes is not None:
            assert all(constraint.holds(sizes) for constraint in found.rules.region.constraints)
            room = cost.memory.at(**sizes) if rules == "published" else found.rules.budget
            assert found.selector.select(sizes, room) in found.classes[cost]


@pytest.mark.parametrize(
    "options",
    [{"rules": "best"}, {"skip": [4]}, {"skip": 1}, {"budget": -1}, {"timeout": 0}, {"constraints": [1]}],
)
def test_bad_options_are_named(options):
    with pytest.raises(sa.Error, match=next(iter(options)).rstrip("s")):
        prune.prune(formatted("ij,j", CSR), **options)


def test_a_space_too_large_is_refused(monkeypatch):
    monkeypatch.setattr("sparseauto.pruning.recurrence.MAX_CHOICES", 1000)
    with pytest.raises(sa.Error, match="too many operands"):
        prune.prune(formatted("ab,bc,cd,de,ef", CSR))
    with pytest.raises(sa.Error, match="too many operands"):
        prune.prune(formatted(",".join("i" * 64), None))


def test_z3_is_not_imported_until_it_is_needed():
    code = "import sys, sparseauto.pruning.prune; sys.exit('z3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
