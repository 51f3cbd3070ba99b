"""The file format."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import check_einsum, random_dense, random_sparse

import sparseauto as sa
from sparseauto.aot import persistence
from sparseauto.errors import FileError

# Written by the first release. It must keep loading, so never write it again.
FIXTURE = Path(__file__).with_name("version-1.json")
OPERANDS = random_sparse((9, 8)), random_dense(8, 16), random_dense(16, 16)


def test_version_1_still_loads_and_runs():
    front = sa.Frontier.load(FIXTURE)
    assert (front.rules, front.constraints) == ("default", ("k == 16", "8 <= l <= 16"))
    assert [stage.name for stage in front.stages][::4] == ["generated", "tuning"]
    assert len(front.schedules) == front.stages[-1].schedules
    check_einsum("ij,jk,kl->il", *OPERANDS, run=front)


@pytest.mark.parametrize("name", ["front.json", "front.json.gz"])
def test_round_trip(tmp_path, name):
    published = sa.search("Ü(a) = G(a,b) * x(b)", {"G": "csc"}, "published", "a < b", skip=[2], timeout=2)
    for front in (sa.Frontier.load(FIXTURE), published):
        front.save(tmp_path / name)
        again = sa.Frontier.load(tmp_path / name)
        assert (again.schedules, again.stages) == (front.schedules, front.stages)
        assert persistence.to_json(again._findings) == persistence.to_json(front._findings)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "front.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(sa.Error, match="No space"):
        sa.Frontier.load(FIXTURE).save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"kind": "sparseauto schedule"}, "not a saved frontier"),
        ({"expression": "ij,jk,kl->li"}, "computes"),
        ({"expression": "ij,jk,lk->il"}, "computes"),
        ({"schedules": []}, "no schedules"),
        ({"rules": "published"}, "tune nothing"),
        ({"constraints": ["__import__('os')"]}, "no size"),
        ({"timeout": 10**400}, "timeout"),
        ({"code": "int main;"}, "'code'"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    (path := tmp_path / "front.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(FileError, match=f"(?s)front.json.*{message}"):
        sa.Frontier.load(path)


@pytest.mark.parametrize(
    "content", [b"", b"\xff\xfe\x00", b"[" * 100_000, FIXTURE.read_bytes()[:-9]], ids=len
)
def test_other_content_is_refused(tmp_path, content):
    (path := tmp_path / "front.json").write_bytes(content)
    with pytest.raises(FileError, match="not valid JSON"):
        sa.Frontier.load(path)


def places(data):
    for key in data if isinstance(data, dict) else range(len(data)) if isinstance(data, list) else ():
        yield data, key
        yield from places(data[key])


WORDS = [
    "i",
    "j",
    "k",
    "l",
    "A",
    "B",
    "C",
    "T1",
    "ds",
    "sd",
    "dd",
    "ss",
    "tile",
    "vector",
    "unroll",
    "one",
    "",
]
JUNK = [None, True, -1, 0, 1, 3, 2**70, 0.5, float("nan"), [], {}, [[]], ["i"], [1, 0], {"k": 3}]


@pytest.mark.thorough
@settings(max_examples=150)
@given(st.randoms(use_true_random=False))
def test_a_changed_file_is_refused_or_still_selects(rng):
    data = json.loads(FIXTURE.read_text())
    top = rng.choice([data, data["tuned"], data["stages"], data["formats"]])
    holder, key = rng.choice([(top, key) for key in top if top is data] * 50 + list(places(top)))
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = rng.choice(WORDS if isinstance(holder[key], str) and rng.random() < 0.8 else JUNK)
    try:
        front = sa.Frontier(persistence.from_json(json.dumps(data)))
    except FileError:
        return
    if "B" in data["formats"] and data["formats"]["B"]["levels"] != "dd":
        assert front.select(*OPERANDS) in front.schedules
