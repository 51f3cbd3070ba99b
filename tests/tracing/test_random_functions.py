"""Random functions give what they give undecorated."""

import jit_oracle
import pytest


def check(seed):
    source, function, arguments, tolerance = jit_oracle.random_function(seed)
    print(source)
    jit_oracle.assert_unchanged_by_jit(function, *arguments, tolerance=tolerance)


@pytest.mark.parametrize("seed", range(60))
def test_putting_operations_off_changes_nothing(seed):
    check(seed)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 300))]
)
def test_fusing_changes_nothing(seed, always_fused):
    check(seed)
