"""The coordinator's rules, on scalars."""

import math
from dataclasses import replace

import numpy as np
import pytest

from distlp.methods.halpern.coordinator import RESTART_RULE
from distlp.methods.halpern.norm_estimate import largest_singular_value
from distlp.methods.pdlp.coordinator import Pdlp
from distlp.methods.primal_weight import after_overshoot, farness_in_cones, next_weight, rebalanced
from distlp.methods.termination.kkt import KktResiduals

MEASURES = KktResiduals(0, 0, 1e-3, 1e-3, 0, 1, 8, primal_move_squared=4, dual_move_squared=9, coupling=-1)


@pytest.mark.parametrize(
    ("error", "previous_error", "age", "halpern", "pdlp"),
    [
        (0.19, 0.3, 10, True, True),
        (0.4, 0.45, 10, False, False),
        (0.4, 0.35, 10, True, True),
        (0.6, 0.55, 10, False, True),
        (0.9, 0.85, 149, False, False),
        (0.9, 1, 150, True, False),
        (0.9, 1, 360, True, True),
    ],
)
def test_restarts_come_on_decay_stalling_or_age(error, previous_error, age, halpern, pdlp):
    assert [
        rule.is_due(error=error, previous_error=previous_error, anchor_error=1, age=age, iterations=1000)
        for rule in (RESTART_RULE, Pdlp.restart_rule)
    ] == [halpern, pdlp]


def test_the_errors_that_time_restarts_are_weighted():
    assert MEASURES.fixed_point_error(step=0.5, weight=3) == pytest.approx(math.sqrt(3 * 4 + 9 / 3 - 1))
    assert replace(MEASURES, row_gap=-1, column_gap=5).kkt_error(weight=4) == pytest.approx(math.sqrt(4 + 16 + 16))


def test_each_side_answers_for_its_part_of_the_gap():
    nearly_feasible = replace(MEASURES, primal_infeasibility=1e-3, dual_infeasibility=1e-3)
    assert replace(nearly_feasible, row_gap=0.4, column_gap=0.1).imbalance == pytest.approx(4)
    assert replace(nearly_feasible, row_gap=-0.5, column_gap=1).imbalance == pytest.approx(0.5)
    assert replace(nearly_feasible, dual_infeasibility=0.1, row_gap=0, column_gap=0).imbalance == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("travels", "imbalance", "is_noise", "expected"),
    [
        ((8, 2), 1, False, 4),
        ((1, 0), 1, False, 10),
        ((0, 1), 1, False, 0.1),
        ((0, 0), 1, False, 1),
        ((8, 2), 1e-5, False, 4 * 10**-0.4),
        ((8, 2), 0.04, True, 0.2),
        ((math.inf, math.inf), math.nan, False, 1),
    ],
)
def test_the_weight_follows_the_distances_travelled_within_safeguards(travels, imbalance, is_noise, expected):
    assert next_weight(1.0, *travels, imbalance=imbalance, is_noise=is_noise) == pytest.approx(expected)


def test_the_errors_pull_harder_on_the_weight_after_a_factored_epoch():
    assert next_weight(1.0, 8, 2, imbalance=1e-5, is_noise=False, is_factored=True) == pytest.approx(0.4)


@pytest.mark.parametrize(("dual_objective", "powers"), [(1, (0.52, 0.182)), (-5, (0.2, 0.25)), (math.inf, (0.2, 0.25))])
def test_in_cones_the_weight_trusts_displacement_less_the_wider_the_gap(dual_objective, powers):
    farness = farness_in_cones(replace(MEASURES, objective=1, dual_objective=dual_objective))
    expected = 4 ** powers[0] * 0.01 ** powers[1]
    assert next_weight(1.0, 8, 2, imbalance=0.01, is_noise=False, farness=farness) == pytest.approx(expected)


def test_a_dear_factor_serves_its_time():
    rule, solved = replace(RESTART_RULE, shortest_epoch=90), {"error": 0, "previous_error": 1, "anchor_error": 1}
    assert [rule.is_due(**solved, age=age, iterations=1000) for age in (60, 90)] == [False, True]


def test_the_bidiagonal_gives_its_largest_singular_value():
    value, uncertainty = largest_singular_value([3.0, 1.0, 2.0, 0.0])
    assert (value, uncertainty) == (pytest.approx(np.linalg.norm([[3, 1], [0, 2]], 2)), 0)


@pytest.mark.parametrize(
    ("dual_objective", "gap", "terms", "expected"),
    [(-100, 102, 2, 0.02), (-8, 10, 2, 1), (-100, 5, 2, 1), (100, 98, 2, 1), (-100, 100, 0, 1), (-1e9, 1e9, 2, 1e-3)],
)
def test_duals_are_scaled_back_only_if_zero_would_be_far_better(dual_objective, gap, terms, expected):
    kkt = replace(MEASURES, dual_objective=dual_objective, column_gap=gap, objective_terms=terms)
    assert after_overshoot(kkt) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("primal", "dual", "bound", "expected"),
    [(1, 1e-4, 1, 10), (1e-8, 1e-4, 1, 0.1), (1e-3, 1e-4, 3, 1), (1, 0, 1, 1), (1, 0, 3, 1e6)],
)
def test_lopsided_infeasibilities_move_a_factored_weight(primal, dual, bound, expected):
    kkt = replace(MEASURES, primal_infeasibility=primal, dual_infeasibility=dual, objective=2, dual_objective=bound)
    assert rebalanced(1.0, kkt) == pytest.approx(expected)
