import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparseauto as sa
from sparseauto.pruning.constraints import parse_constraints
from sparseauto.pruning.region import Region
from sparseauto.pruning.symbolic_sizes import SymbolicSizes

START = sa.schedule("ijk,kl->il", {"B": "dss"})
SIZES = SymbolicSizes(START.expression, START.root)
POINT = {"i": 10, "j": 20, "k": 50, "l": 8, "nnz_B": 100, "nnz_B_1": 40}


def region(*texts):
    return Region(SIZES, parse_constraints(texts, SIZES.names), timeout=5)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("8 <= l <= 256", True),
        ("8 < l <= 256", False),
        ("density_B == 1e-2", True),
        ("10 * j < k", False),
        ("nnz_B / nnz_B_1 == 2.5", True),
        ("nnz_B_0 == i != nnz_B_2", True),
        ("-(i - j) ** 2 == -1_00", True),
        ("i / -2 > -4", False),
        ("2 ** -3 * l == 1", True),
    ],
)
def test_meaning(text, holds):
    [constraint] = parse_constraints(text, SIZES.names)
    assert constraint.holds(POINT) == holds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x < 3", "no size x, only i, j, k, l, nnz_B_0"),
        ("density_C < 1", "no size density_C"),
        ("i = 3", "expected a comparison"),
        ("i < 3 and j < 3", "a string of its own"),
        ("10j < k", r"10 \* j"),
        ("1 / (i + j) < 1", "divisor"),
        ("i / 0 < 1", "divisor"),
        ("i < 1e999999999", "limit"),
        ("i < ((9**99)**99)**99", "limit"),
        ("(i + j + k + l) ** 50 < 1", "limit"),
        ("i ** j < 2", "whole exponent"),
        ("__import__('os') < 1", "no size __import__"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(sa.Error, match=message):
        parse_constraints([text], SIZES.names)


@pytest.mark.parametrize(
    "clash", [["j < k", "k < j"], ["density_B > 1"], ["3 < l < 4"], ["nnz_B_1 > nnz_B"], ["1 > 2"]]
)
def test_a_contradiction_names_just_its_constraints(clash):
    with pytest.raises(sa.Error) as caught:
        region("i < 100", *clash)
    assert str(caught.value).startswith("no sizes satisfy " + " and ".join(map(repr, clash)) + ";")


@pytest.mark.parametrize("texts", [["i == j", "2 * k == j"], ["i*i + j*j == 625", "l ** 2 == 49"]])
def test_points_are_found_on_thin_regions(texts):
    found = region(*texts)
    assert found.points
    assert all(constraint.holds(point) for constraint in found.constraints for point in found.points)


WORDS = st.sampled_from([*"ij()+-*/^<>=.01e_ ", "**", "<=", "==", "nnz_B", "density_B", "1e-5", "٣", "²"])


@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.sampled_from(["", "l < "]), st.text(max_size=12) | st.lists(WORDS, max_size=10).map("".join))
def test_any_text_is_read_or_refused(start, rest):
    try:
        [constraint] = parse_constraints([start + rest], SIZES.names)
    except sa.Error as error:
        assert str(error).endswith("^")
    else:
        assert constraint.holds(POINT) in (True, False)
