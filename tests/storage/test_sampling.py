import itertools

import numpy as np
import pytest

import sparseauto as sa
from sparseauto.storage import sampling


@pytest.mark.parametrize("format", ["dss", "coo", "ssd", sa.Format("dcc", (2, 0, 1))])
def test_a_sample_estimates_what_the_whole_pattern_gives(format, monkeypatch):
    monkeypatch.setattr(sampling, "_LEAST_ENTRIES", 15_000)
    monkeypatch.setattr(sampling, "_MANY_ENTRIES", 30_000)
    rng, shape = np.random.default_rng(0), (400, 20_000, 3)
    coords = [(extent * rng.random(80_000) ** 2).astype(int) for extent in shape]
    T = sa.tensor((np.ones(80_000), coords), format, shape=shape)
    sample = sampling.sampled(T)
    assert sample is not T
    for modes in map(frozenset, itertools.combinations_with_replacement(range(3), 3)):
        assert sample.distinct(modes) == pytest.approx(T.distinct(modes), rel=0.3)
    for mode in range(3):
        assert sample.skew(mode) == pytest.approx(T.skew(mode), rel=0.2)
        assert sample.heaviest(mode) == pytest.approx(T.heaviest(mode), rel=0.3)
