"""The staged flow: its derivatives, its promises, and what it stores."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates

import parareg
from parareg.solve.compositive import CompositiveUpdate
from parareg.workflows.demos import blobs, known_flow
from support.fields import order, waves
from support.images import QUICK, small_pair


def textured(size, seed=0, grain=2.5):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), grain)
    radius = np.hypot(*(np.indices(noise.shape) + 0.5) / size - 0.5)
    return np.clip((0.4 - radius) * size / 2, 0, 1) * (0.6 + 0.35 * np.tanh(noise / noise.std()))


def follow(velocities, points):
    """Where the stages take points, by RK4 on their paths: the last stage comes first."""
    for velocity, matrix in reversed(velocities):

        def slope(at, velocity=velocity, matrix=matrix):
            cells = np.linalg.solve(matrix[:-1, :-1], at - matrix[:-1, -1:])
            return -np.stack([map_coordinates(v, cells, mode="grid-wrap") for v in velocity]) / 8

        for _ in range(8):
            a = slope(points)
            b = slope(points + a / 2)
            c = slope(points + b / 2)
            points = points + (a + 2 * b + 2 * c + slope(points + c)) / 6
    return points


@pytest.mark.mpi
@pytest.mark.usefixtures("spread")
@pytest.mark.parametrize(
    "options",
    [
        {"strain_limit": 0.1},
        {"regularizer": "shear", "nu": 3, "epsilon": 0.3, "metric": "ssd"},
        {"jacobian_bounds": (0.95, 1.05), "metric": "mi"},
        {"fixed_points": [[30, 30], [40, 66], [70, 40], [60, 60]]}
        | {"moving_points": [[31, 30], [41, 67], [70, 41], [61, 60]]},
    ],
    ids=["barrier", "shear", "bounds", "landmarks"],
)
def test_taylor_order_of_a_stage_that_follows_others(options, monkeypatch):
    pair, orders, original = blobs(96, 2), [], CompositiveUpdate.objective

    def spy(rule, level, unknowns):
        objective, grid = original(rule, level, unknowns), level.grid
        if objective.past:
            vectors = (0.02 * waves(grid, seed, 2) for seed in (1, 2))
            x, direction = (objective.sobolev.admissible(grid.forward(v)) for v in vectors)
            point = objective.evaluate(x, 4)
            slope = objective.inner(point.gradient, direction)

            def remainder(step):
                ends = ((s, objective.evaluate(x + s * direction, 4).value) for s in (step, -step))
                return max(abs(value - point.value - s * slope) for s, value in ends)

            orders.append(order(remainder, [4e-3, 2e-3, 1e-3]))
        return objective

    monkeypatch.setattr(CompositiveUpdate, "objective", spy)
    monkeypatch.setattr("parareg.settings.tuning.repairs.MOST_REPAIRS", 0)
    settings = QUICK | {"levels": 2, "max_iterations": 2, "precision": "double"}
    parareg.register(pair.fixed, pair.moving, **settings, **options)
    assert orders == [pytest.approx(2, abs=0.05)]


def test_a_large_flow_is_recovered_in_few_time_steps_and_undone_by_the_inverse():
    moving, truth = textured(128) + textured(128, seed=1, grain=8), 3 * known_flow((128, 128))
    fixed = map_coordinates(moving, np.indices(moving.shape) + truth)
    result, inside = parareg.register(fixed, moving, align="none", metric="lncc"), fixed > 0.1
    assert np.linalg.norm(truth, axis=0)[inside].max() > 15
    assert np.linalg.norm(result.displacement - truth, axis=0)[inside].mean() < 0.5
    # One velocity would take π / 1.7 steps for each voxel of the largest displacement.
    assert result.summary["time_steps"] < 15 * np.pi / 1.7 / 2
    voxels = np.argwhere(np.ones_like(inside)).astype(float)
    back = result.warp_points(result.warp_points(voxels[inside.ravel()], inverse=True))
    assert np.linalg.norm(back - voxels[inside.ravel()], axis=1).mean() < 0.1


@pytest.mark.parametrize("ndim", [2, 3])
def test_det_f_of_an_incompressible_chain_is_one(ndim):
    result = parareg.register(*small_pair(ndim), incompressible=True, align="none", levels=2)
    volumes = np.linalg.det(np.moveaxis(result.deformation_gradient, (0, 1), (-2, -1)))
    assert len(result.stages) > 1
    assert np.abs(result.displacement).max() > 0.5
    np.testing.assert_allclose(volumes, 1, atol=0.01)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("flow", ["staged", "stationary"])
def test_the_stored_stages_are_the_map_and_the_gap_is_the_velocitys(flow):
    pair = blobs(96, 2)
    result = parareg.register(pair.fixed, pair.moving, flow=flow, align="none", output="out")
    with h5py.File("out/result.h5", locking=False) as file:
        stages, velocity = (
            [(each[...], each.attrs["voxel_to_world"]) for each in datasets]
            for datasets in (file["stages"].values(), [file["velocity"]])
        )
    inside = result.placed("foreground").field.values > 0
    points = np.argwhere(inside).T.astype(float)
    ends = points + result.displacement[:, inside]
    assert (len(stages) > 1) == (flow == "staged")
    assert np.linalg.norm(follow(stages, points) - ends, axis=0).mean() < 0.02
    gap = np.linalg.norm(follow(velocity, points) - ends, axis=0).mean()
    assert gap == pytest.approx(result.summary["velocity_gap"]["mean"], abs=0.02)


def test_unlike_images_get_a_stiffer_map():
    fixed = textured(160, grain=1.0)
    alike, unlike = (
        parareg.register(fixed, moving, align="none", metric="lncc").summary["chosen_stiffness"]
        for moving in (np.roll(fixed, 2, axis=0), textured(160, seed=1, grain=1.0))
    )
    assert unlike > 10
    assert alike < unlike / 4


def test_giving_the_default_weight_changes_nothing():
    images = [textured(160, seed, grain=1.0) for seed in (0, 1)]
    options = {"align": "none", "metric": "lncc"}
    plain = parareg.register(*images, **options)
    given = parareg.register(*images, **options, beta_v=plain.summary["options"]["beta_v"])
    assert plain.summary["chosen_stiffness"] > 1
    np.testing.assert_array_equal(given.displacement, plain.displacement)


def test_the_dial_multiplies_the_weights_that_were_not_given():
    plain, stiff = (parareg.Options.resolve(stiffness=each) for each in (1, 5))
    assert (stiff.beta_v, stiff.beta_w) == pytest.approx((5 * plain.beta_v, 5 * plain.beta_w))
    assert parareg.Options.resolve(stiffness=5, beta_v=1e-3).beta_v == 1e-3
    spreads = [
        np.log(parareg.register(*small_pair(2), align="none", stiffness=each).jacobian).std()
        for each in (0.3, 30, 3000)
    ]
    assert spreads[0] > spreads[1] > spreads[2]


@pytest.mark.parametrize("given", [{"preset": "paper"}, {"search_beta": 0.5}, {"time_steps": 9}])
def test_the_papers_options_imply_its_flow(given):
    assert parareg.Options.resolve().flow == "staged"
    assert parareg.Options.resolve(**given).flow == "stationary"


def test_refinement_stops_when_a_level_gains_little():
    x, y = np.indices((400, 400)) / 400 - 0.5
    fixed, moving = (np.exp(-((np.hypot(x, y / wide) / 0.35) ** 6)) for wide in (1, 0.9))
    free, forced = (
        parareg.register(fixed, moving, align="none", **given).history[-1]
        for given in ({}, {"resolution": 1, "max_iterations": 1})
    )
    assert free["level"] < free["levels"] == forced["level"]


def test_landmarks_pull_where_the_images_say_nothing():
    disc = 1.0 * (np.hypot(*np.indices((64, 64)) - 31.5) < 26)
    guides = np.array([[22.0, 22], [22, 42], [42, 22], [42, 42]])
    turn = np.array([[np.cos(0.2), -np.sin(0.2)], [np.sin(0.2), np.cos(0.2)]])
    wanted = (guides - 31.5) @ turn + 31.5
    for flow in ("staged", "stationary"):
        pulled, left = (
            parareg.register(
                disc,
                disc,
                align="none",
                flow=flow,
                fixed_points=guides,
                moving_points=wanted,
                points_weight=weight,
            ).warp_points(guides, inverse=True)
            for weight in (1, 0)
        )
        np.testing.assert_allclose(pulled, wanted, atol=0.4)
        np.testing.assert_allclose(left, guides, atol=0.01)


@pytest.mark.mpi
@pytest.mark.usefixtures("spread")
@pytest.mark.parametrize("bounds", [None, (0.65, 1.5)])
def test_regions_of_interest_and_bounds_give_one_ranks_map(comm, bounds):
    pair = blobs(128, 2)
    moving = np.roll(pair.moving, 2, axis=0) + 0.2 * textured(128)
    options = {"align": "none", "precision": "double", "levels": 2, "max_iterations": 6}
    options |= {"jacobian_bounds": bounds, "moving_mask": moving < 1}
    shared = parareg.register(pair.fixed, moving, **options)
    found = shared.displacement, shared.inverse_displacement
    assert shared.history[-1]["shape"] != shared.summary["solve_shape"]
    if comm.rank == 0:
        alone = parareg.register(pair.fixed, moving, comm=MPI.COMM_SELF, **options)
        np.testing.assert_allclose(
            found, (alone.displacement, alone.inverse_displacement), atol=1e-4
        )


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("stop", [3, 5, 42], ids=lambda count: f"after-{count}")
def test_a_run_that_stops_within_a_stage_or_between_two_ends_the_same(stop):
    images, rows = [textured(160, seed, grain=1.0) for seed in (0, 1)], []
    options = {"align": "none", "precision": "double", "no_export": True, "metric": "lncc"}
    expected = parareg.register(*images, **options)
    with pytest.raises(parareg.StoppedError):
        parareg.register(
            *images, output="out", callback=rows.append, stop=lambda: len(rows) == stop, **options
        )
    with h5py.File("out/checkpoint.h5", locking=False) as file:
        assert file.keys() >= {"stages", "velocity", "deformation_gradient"}
    resumed = parareg.register(*images, output="out", resume=True)
    assert resumed.summary["iterations"] == expected.summary["iterations"] > stop
    np.testing.assert_allclose(resumed.displacement, expected.displacement, atol=1e-5)


@pytest.mark.usefixtures("folder")
def test_a_run_that_chose_its_metric_resumes_on_the_same_intensities():
    fixed, moving = small_pair(2)
    images = fixed, np.where(moving > 0.1, 1 - np.abs(moving - 0.5), 1.3)
    expected = parareg.register(*images, align="none")
    with pytest.raises(parareg.StoppedError):
        parareg.register(*images, align="none", output="out", stop=lambda: True)
    resumed = parareg.register(*images, output="out", resume=True, metric="auto", no_export=True)
    np.testing.assert_allclose(resumed.displacement, expected.displacement, atol=0.01)


def test_a_stage_with_nothing_to_match_ends_before_its_time_steps_run_away():
    speck = np.zeros((128, 128))
    speck[60:63, 60:63] = 1
    result = parareg.register(textured(128), speck, align="none", metric="mi", quiet=True)
    assert result.summary["doubts"]
    assert result.summary["most_time_steps"] < 60  # left alone, it reaches 200
