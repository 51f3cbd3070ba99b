import json
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tree_interpreter import assert_computes_its_expression

import sparseauto as sa
from sparseauto.ir.tree import Assign, Forall
from sparseauto.notation.nodes import Access

TILED = sa.schedule("ij,jk,kl", {"B": "csr"}).loopfuse(2).split("i", 8).unfuse("i").vectorize("l")
MASKED = sa.schedule("A(i,j) = 0.5 * B(i,j) * tanh(C(i,k) * D(j,k) + 1)", {"B": "csr"})


def test_pseudo_code():
    assert str(TILED.relayout({"D": sa.Format("dd", (1, 0))})).splitlines() == [
        "# D(k,l) is copied and stored as dd in mode order (1, 0)",
        "for i [tile 8]:",
        "  T1(i,k) = 0",
        "  for i:",
        "    for j in B:",
        "      for k:",
        "        T1(i,k) += B(i,j) * C(j,k)",
        "  for i:",
        "    for k:",
        "      for l [vector]:",
        "        A(i,l) += T1(i,k) * D(k,l)",
    ]


def drawn_words(schedule):
    return [text.text for text in ElementTree.fromstring(schedule._repr_svg_()).findall("{*}text")]


def test_the_drawing_has_every_loop_and_leaf():
    assert drawn_words(sa.schedule("ij,jk,kl", {"B": "csr"}).loopfuse(2)) == [
        *("i", "T1(k)"),
        *("j'", "k", "T1(k) += B(i,j) * C(j,k)"),
        *("k", "l", "A(i,l) += T1(k) * D(k,l)"),
    ]


def test_names_stay_text_in_the_drawing():
    root = Forall("<b>&", Assign(Access.dense("A", ()), (Access.dense("<script>", ()),)))
    assert drawn_words(sa.Schedule(TILED.expression, root)) == ["<b>&", "A += <script>"]


def test_complex_constants_are_saved():
    schedule = sa.schedule("y(i) = -2j * x(i)")
    assert sa.Schedule.from_json(schedule.to_json()) == schedule


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        (b"\xff\xff\xff", "not valid JSON"),
        ("[]", "not a saved schedule"),
        (TILED.to_json().replace('"version": 1', '"version": 3'), "version 3"),
        (TILED.to_json().replace('"tensor": "D"', '"tensor": "C"'), "which is not"),
        (TILED.to_json().replace('"size": 8', '"size": true'), '"size"'),
        (TILED.to_json().replace("T1", "T1;"), "a name of its own"),
    ],
    ids=range(8),
)
def test_damaged_json_is_refused(text, message):
    with pytest.raises(sa.Error, match=message):
        sa.Schedule.from_json(text)


def places(data):
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(len(data)):
            yield data, key
            yield from places(data[key])


JUNK = st.sampled_from(
    [None, True, 0, 1, -1, 2**70, 1.5, "", "i", "k", "B", "T1", "ss", "tile", [], {}, [[]]]
)


@pytest.mark.thorough
@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.sampled_from([TILED, MASKED]), st.randoms(), JUNK)
def test_changed_json_is_refused_or_still_right(schedule, rng, junk):
    data = json.loads(schedule.to_json())
    (holder, key), (other, other_key) = rng.sample(list(places(data)), 2)
    holder[key] = rng.choice([junk, json.loads(json.dumps(other[other_key]))])
    if rng.random() < 0.2:
        del holder[key]
    try:
        loaded = sa.Schedule.from_json(json.dumps(data))
    except sa.Error as error:
        assert "schedule" in str(error) or "version" in str(error)
    else:
        assert_computes_its_expression(loaded, extent=3)


@pytest.mark.parametrize(
    "layer",
    [
        "relu(W{n}(i{n},i{m}) * {inner})",
        "(b{n}(i{n}) + W{n}(i{n},i{m}) * {inner})",
        "exp(c{n}(s{n}) + {inner})",
    ],
)
def test_json_of_the_deepest_formula(layer):
    text = "x(i32)" if "W" in layer else "x(i0)"
    for n in reversed(range(32)):
        text = layer.format(n=n, m=n + 1, inner=text)
    schedule = sa.schedule(f"A(i0) = {text}")
    assert sa.Schedule.from_json(schedule.to_json()) == schedule
