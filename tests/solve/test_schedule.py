"""The schedules of both flows, on made-up statistics and with no images."""

from dataclasses import replace

import numpy as np
import pytest

from parareg.prepare.pyramid import PyramidLevel
from parareg.settings.options import choose
from parareg.settings.request import Request
from parareg.solve import stationary
from parareg.solve.beta_search import Trial, next_beta
from parareg.solve.schedule import Schedule, StageStatistics
from parareg.solve.stage import first_stage
from parareg.solve.stiffness import Validation, caution_after, stiffness_for

CELLS = (20, 30, 45, 68, 102, 153)
GOOD = Validation(0.3, 0.7)


def schedule_of(**options):
    levels = [PyramidLevel.whole((cells,) * 3, cells) for cells in CELLS]
    return Schedule(levels, choose(Request.of(options), 3))


def walk(schedule, kept, first=0.01, found=(0.3, 0.7), regularization=1):
    """The stages of a solve in which each keeps this share of its level's mismatch."""
    stage, stages, finished = schedule.first(first_stage(schedule.settings)), [], []
    while stage:
        before = first * kept**stage.round
        both = before, kept * before
        finished.append(
            StageStatistics(stage.level + 1, stage.stiffness, *both, regularization, *both)
        )
        stages.append(stage)
        stage = schedule.next_stage(stage, finished, lambda: Validation(*found))
        if stage and stage.starts_afresh_after(stages[-1]):
            finished = []
    return stages


def test_a_level_gets_more_stages_only_while_they_lower_the_mismatch():
    idle, busy = (walk(schedule_of(levels=6), kept) for kept in (0.99, 0.5))
    assert [(each.level, each.round) for each in idle] == [(level, 0) for level in range(6)]
    assert [each.round for each in busy if each.level == 0] == [0, 1, 2]


@pytest.mark.parametrize("most", [0, 3, 5, 12, 40])
def test_no_level_takes_more_than_the_iterations_that_were_given(most):
    schedule = schedule_of(max_iterations=most, levels=6)
    stages = walk(schedule, 0.5)
    spent = [sum(schedule.iteration_limit(s) for s in stages if s.level == i) for i in range(6)]
    assert spent[0] == most
    assert spent == sorted(spent, reverse=True)


def test_refinement_ends_where_a_fine_level_gains_little_unless_it_was_asked_for():
    assert walk(schedule_of(), 0.99)[-1].level < 5
    assert walk(schedule_of(resolution=1), 0.99)[-1].level == 5


def test_bounds_get_a_second_stage_on_each_level_for_their_multipliers():
    stages = walk(schedule_of(jacobian_bounds=(0.5, 2), levels=6), 0.99)
    assert [each.round for each in stages] == [0, 1] * 6


def levels_and_stiffness(stages):
    return [(each.level, each.stiffness) for each in stages if not each.round]


def test_a_trial_that_aligns_finer_detail_is_kept():
    stages = walk(schedule_of(levels=6), 0.99, first=0.001)
    assert levels_and_stiffness(stages) == [(level, 1) for level in range(6)]


def test_the_less_a_trial_gains_the_stiffer_the_solve_and_smoothly_so():
    gains = np.linspace(0.4, 0, 41)
    walks = (walk(schedule_of(levels=6), 0.99, 0.001, (0.4 - gain, 0.4)) for gain in gains)
    stiffness = np.array([stages[-1].stiffness for stages in walks])
    assert stiffness[0] == 1 < 1000 < stiffness[-1]
    assert (np.diff(stiffness) >= 0).all()
    assert (stiffness[1:30] / stiffness[:29]).max() < 1.25


def test_nearly_equal_images_stay_soft_though_the_trial_gains_nothing():
    assert walk(schedule_of(levels=6), 0.99, 0.001, (0.95, 0.95))[-1].stiffness == 1


def test_a_large_mismatch_starts_the_solve_again_and_stiffer():
    stages = walk(schedule_of(levels=6), 0.99, first=0.4, regularization=0.3)
    # 1 + 30 x² / (1 + x²), for x = 0.396² / 0.3 / 0.16.
    assert levels_and_stiffness(stages) == [(0, 1), (1, 1), *((level, 28) for level in range(6))]


def test_faint_noise_stiffens_a_solve_whose_deformation_is_fainter_still():
    still, moved = (
        walk(schedule_of(levels=6), 0.99, 4e-4, (0.95, 0.95), each)[-1].stiffness
        for each in (1e-4, 1e-3)
    )
    assert moved == 1 < 10 < still


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_factor_rises_smoothly_with_the_noise_and_falls_with_the_signal(ndim):
    steps = np.geomspace(1e-4, 1, 400)
    factors = np.array(
        [
            [
                stiffness_for(noise, signal, ndim, caution_after(GOOD, noise, signal, ndim))
                for noise in steps
            ]
            for signal in steps[::40]
        ]
    )
    assert factors.min() == 1 < 30 < factors.max() < 100
    assert (np.diff(factors, axis=1) >= 0).all()
    assert (np.diff(factors, axis=0) <= 0).all()
    assert (factors[:, 1:] / factors[:, :-1]).max() < 1.25


@pytest.mark.parametrize(("after", "dropped"), [(0.1, True), (0.5, False)])
def test_coarse_levels_that_do_harm_at_any_stiffness_are_dropped(after, dropped):
    stages = walk(schedule_of(levels=6), 0.99, found=(0.5, after))
    assert [each.is_interior for each in stages[2:]] == [False] * 2 + [dropped] * 4
    assert stages[4].starts_afresh_after(stages[3]) == dropped


@pytest.mark.parametrize("factor", [0.25, 16])
def test_the_users_stiffness_is_a_factor_on_what_the_trial_finds(factor):
    usual, given = (walk(schedule_of(levels=6, stiffness=s), 0.99, 0.2) for s in (1, factor))
    weights = [[each.beta_v * each.stiffness for each in stages] for stages in (usual, given)]
    np.testing.assert_allclose(np.divide(*weights[::-1]), [1, 1, *[factor] * 6])


def test_a_stationary_solve_visits_each_level_once_and_repairs_briefly():
    settings = choose(Request.of({"flow": "stationary"}), 3)
    stage, levels = first_stage(settings), []
    while stage:
        levels.append(stage.level)
        stage = stationary.next_planned(stage, 3)
    assert levels == [0, 1, 2]
    repair = replace(first_stage(settings), repairs=1)
    assert 0 < stationary.iteration_limit(repair, settings) < settings.max_iterations


def test_the_search_for_beta_descends_by_decades_and_then_bisects():
    trials, beta = [], 1.0
    while beta:
        trials.append(Trial(beta, 0, beta > 0.0037, 0, 0))
        beta = next_beta(trials)
    assert [each.beta_v for each in trials[:4]] == pytest.approx([1, 0.1, 0.01, 0.001])
    assert min(each.beta_v for each in trials if each.met_bound) == pytest.approx(0.0037, abs=3e-4)
