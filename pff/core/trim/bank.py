"""The offset and its rate, by Magill's bank of Kalman filters (multiple-model adaptive estimation).

One filter would either average too little of a steady offset's noise, or lag behind a restless one. So each
of three expects another kind, and they are weighted by how well each has foreseen the samples.
"""

from math import exp, log, sqrt
from typing import Annotated

import numpy as np

from pff.compiled.jit import Record, kernel

# The offset is steady, drifts, or is restless.
WALK_M = np.array([0.5e-9, 1e-9, 20e-9])  # in √s
RATE_M_S = np.array([0.2e-9, 20e-9, 300e-9])  # at the start
RATE_WALK_M_S = np.array([0.002e-9, 0.05e-9, 10e-9])  # in √s
FIRST_SCORES = np.array([0.0, -1.0, -4.0])  # logarithms of their odds
LEAST_SCORE = -12.0  # so that none is ever ruled out for good
MODELS = len(WALK_M)


class Kalman(Record):
    offset_m: float
    rate_m_s: float
    offset_m2: float  # the covariance
    cross_m2_s: float
    rate_m2_s2: float
    score: float


class Bank(Record):
    at_ns: float  # of the last sample
    filters: Annotated[list[Kalman], MODELS]


@kernel
def start(bank: Bank, at_ns: float, offset_m: float, variance_m2: float) -> None:
    bank.at_ns = at_ns
    for model in range(MODELS):
        each = bank.filters[model]
        each.offset_m, each.rate_m_s, each.score = offset_m, 0.0, FIRST_SCORES[model]
        each.offset_m2, each.cross_m2_s, each.rate_m2_s2 = variance_m2, 0.0, RATE_M_S[model] ** 2


@kernel
def predict(bank: Bank, at_ns: float) -> tuple[float, float]:
    """The offset at this time, and its standard deviation."""
    elapsed_s, base_m = max(at_ns - bank.at_ns, 0.0) * 1e-9, bank.filters[0].offset_m
    total = mean_m = squares_m2 = 0.0
    for model in range(MODELS):
        each = bank.filters[model]
        weight, off_m = exp(each.score), each.offset_m + each.rate_m_s * elapsed_s - base_m
        total, mean_m = total + weight, mean_m + weight * off_m
        squares_m2 += weight * (_variance_m2(each, model, elapsed_s) + off_m**2)
    return base_m + mean_m / total, sqrt(max(squares_m2 / total - (mean_m / total) ** 2, 0.0))


@kernel
def update(bank: Bank, at_ns: float, offset_m: float, variance_m2: float) -> None:
    elapsed_s, bank.at_ns, best = max(at_ns - bank.at_ns, 0.0) * 1e-9, at_ns, -np.inf
    for model in range(MODELS):
        _move_on(bank.filters[model], model, elapsed_s)
        _correct(bank.filters[model], offset_m, variance_m2)
        best = max(best, bank.filters[model].score)
    for model in range(MODELS):
        bank.filters[model].score = max(bank.filters[model].score - best, LEAST_SCORE)


@kernel
def _variance_m2(each: Kalman, model: int, elapsed_s: float) -> float:
    grown_m2 = WALK_M[model] ** 2 * elapsed_s + RATE_WALK_M_S[model] ** 2 * elapsed_s**3 / 3.0
    return each.offset_m2 + elapsed_s * (2.0 * each.cross_m2_s + elapsed_s * each.rate_m2_s2) + grown_m2


@kernel
def _move_on(each: Kalman, model: int, elapsed_s: float) -> None:
    grown_m2_s2 = RATE_WALK_M_S[model] ** 2 * elapsed_s
    each.offset_m += each.rate_m_s * elapsed_s
    each.offset_m2 = _variance_m2(each, model, elapsed_s)
    each.cross_m2_s += (each.rate_m2_s2 + 0.5 * grown_m2_s2) * elapsed_s
    each.rate_m2_s2 += grown_m2_s2


@kernel
def _correct(each: Kalman, offset_m: float, variance_m2: float) -> None:
    innovation_m, spread_m2 = offset_m - each.offset_m, each.offset_m2 + variance_m2
    each.score -= 0.5 * (innovation_m**2 / spread_m2 + log(spread_m2))
    each.offset_m += each.offset_m2 / spread_m2 * innovation_m
    each.rate_m_s += each.cross_m2_s / spread_m2 * innovation_m
    each.rate_m2_s2 -= each.cross_m2_s**2 / spread_m2
    each.cross_m2_s *= variance_m2 / spread_m2
    each.offset_m2 *= variance_m2 / spread_m2
