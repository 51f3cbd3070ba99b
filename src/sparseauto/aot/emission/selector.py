"""The cost model, which is Python, boiled down to a polynomial for each variant that C can evaluate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sparseauto.aot.refinement import seconds
from sparseauto.aot.samples import SampleProblem
from sparseauto.aot.search_spec import SearchSpec
from sparseauto.aot.variants import Variant
from sparseauto.ir.polynomial import Monomial, Polynomial, monomial
from sparseauto.ir.schedule import Schedule

_UNLIMITED = 2**200  # memory is judged apart from time


def fitted_time(
    question: SearchSpec, variant: Variant, costed: Schedule, samples: Sequence[SampleProblem]
) -> Polynomial:
    """Seconds, as a sum with no negative term that has the least relative error at `samples`."""
    from scipy.optimize import nnls  # slow to import, and needed only here

    terms = _terms(question, costed)
    times = [seconds(variant, replace(s.problem, memory_limit=_UNLIMITED)) for s in samples]
    values = [[float(Polynomial.of([(term, 1)]).exactly(s.sizes)) for term in terms] for s in samples]
    matrix = np.array(values) / np.array(times)[:, None]
    scales = matrix.max(axis=0)
    weights = nnls(matrix / scales, np.ones(len(samples)), maxiter=100 * len(terms))[0] / scales
    return Polynomial.of((term, Fraction(f"{w:.3e}")) for term, w in zip(terms, weights, strict=True))


def _terms(question: SearchSpec, schedule: Schedule) -> list[Monomial]:
    """Return the iterations and the elements, each also without some widths of its innermost loops."""
    terms = [term for term, _ in (schedule.time + schedule.memory).terms]
    arrays = [access for access in question.expression.inputs if not access.is_sparse]
    terms += [monomial((index, 1) for index in access.indices) for access in arrays]
    for index in question.dense_indices:
        terms += [tuple(power for power in term if power[0] != index) for term in terms]
    return list(dict.fromkeys([(), *terms]))
