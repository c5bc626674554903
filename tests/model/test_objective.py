import numpy as np
import pytest

from parareg.model import penalties
from parareg.model.distances import LocalCorrelation, SquaredDifferences, UnsignedCorrelation
from parareg.model.landmarks import LandmarkPenalty
from parareg.model.mutual_information import MutualInformation
from parareg.model.objective import Objective
from parareg.model.sobolev import Sobolev
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.model.track import Channel
from support.fields import noise, order, small_grid, waves

pytestmark = pytest.mark.mpi

ORDERS = {"h1": 1, "h2": 2, "h3": 3}
PENALTIES = {
    "shear-0.5": lambda ndim: penalties.shear(ndim, 0.02, 0.5, 0.1),
    "shear-1": lambda ndim: penalties.shear(ndim, 0.02, 1, 0.1),
    "shear-5": lambda ndim: penalties.shear(ndim, 0.02, 5, 0.1),
    "tv": lambda ndim: penalties.total_variation(ndim, 0.02, 0.1),
    "barrier": lambda ndim: penalties.strain_barrier(ndim, 3.0, 0.3),
    "bounds": lambda ndim: penalties.divergence_bounds(ndim, 3.0, -0.1, 0.2, 0.05),
}
REGULARISERS = [*ORDERS, "shear-0.5", "shear-5", "tv"]
CONSTRAINTS = {"free": {}, "source": {"beta_w": 0.01}, "incompressible": {"incompressible": True}}
DISTANCES = {
    "ssd": SquaredDifferences,
    "lncc": lambda grid, fixed, w: LocalCorrelation(grid, fixed, [1.5] * grid.ndim, 1e-3, w),
    "unsigned": lambda grid, fixed, w: UnsignedCorrelation(grid, fixed, [1.5] * grid.ndim, 1e-2, w),
    "mi": lambda grid, fixed, w: MutualInformation(grid, fixed, 8, w),
}
STEPS = [1e-2, 5e-3, 2.5e-3]


@pytest.fixture(scope="module", params=[2, 3], ids=["2d", "3d"])
def grid(request):
    with small_grid(request.param) as made:
        yield made


def problem(grid, regulariser="h1", constraint="source", metric="ssd", capacity=np.inf, **settings):
    """An objective, a point away from zero, and two directions."""
    fixed, moving, weight = (0.5 + 0.4 * waves(grid, seed) for seed in (1, 2, 3))
    sobolev = Sobolev(grid, ORDERS.get(regulariser), 0.02, **CONSTRAINTS[constraint])
    objective = Objective(
        grid,
        [Channel(moving, DISTANCES[metric](grid, fixed, weight))],
        sobolev,
        Storage(grid, capacity),
        {"tested": PENALTIES[regulariser](grid.ndim)} if regulariser in PENALTIES else {},
        **{"stepping": Stepping(fixed_steps=5)} | settings,
    )
    vectors = (0.5 * waves(grid, seed, grid.ndim) for seed in (4, 5, 6))
    return objective, *(sobolev.admissible(grid.forward(vector)) for vector in vectors)


def taylor_order(objective, x, direction, *, curved):
    point = objective.evaluate(x)
    slope = objective.inner(point.gradient, direction)
    curvature = objective.inner(point.hessian(direction), direction) if curved else 0

    def remainder(step):
        value = objective.evaluate(x + step * direction).value
        return value - point.value - step * slope - step**2 / 2 * curvature

    # On one side alone, the next two terms can cancel, and hide the order.
    return order(lambda step: max(abs(remainder(step)), abs(remainder(-step))), STEPS)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("regulariser", REGULARISERS)
def test_taylor_orders_of_every_model(grid, regulariser, constraint):
    objective, x, direction, _ = problem(grid, regulariser, constraint, exact_hessian=True)
    assert taylor_order(objective, x, direction, curved=False) == pytest.approx(2, abs=0.05)
    assert taylor_order(objective, x, direction, curved=True) > 2.95


@pytest.mark.parametrize("barrier", ["barrier", "bounds"])
def test_taylor_order_of_the_barriers(grid, barrier):
    objective, x, direction, _ = problem(grid, barrier)
    assert objective.evaluate(x).terms["tested"].value > 1e-3
    assert taylor_order(objective, x, direction, curved=False) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("metric", "curved"), [("lncc", False), ("lncc", True), ("unsigned", False), ("mi", False)]
)
def test_taylor_orders_of_the_distances(grid, metric, curved):
    objective, x, direction, _ = problem(grid, metric=metric, exact_hessian=True)
    assert taylor_order(objective, x, direction, curved=curved) > 1.95 + curved


def symmetric_problem(grid, metric, seeds=(1, 2)):
    objective, x, direction, _ = problem(grid)
    fixed, moving, weight = (0.5 + 0.4 * waves(grid, seed) for seed in (*seeds, 3))
    objective.channels = [Channel(moving, DISTANCES[metric](grid, fixed, weight), fixed=fixed)]
    return objective, x, direction


@pytest.mark.parametrize("metric", DISTANCES)
def test_taylor_order_when_both_images_move(grid, metric):
    assert taylor_order(*symmetric_problem(grid, metric), curved=False) > 1.95


@pytest.mark.parametrize("metric", DISTANCES)
def test_swapping_two_images_that_both_move_only_negates_the_velocity(grid, metric):
    (there, x, _), (back, *_) = (symmetric_problem(grid, metric, s) for s in ((1, 2), (2, 1)))
    first, second = there.evaluate(x), back.evaluate(-x)
    assert first.value == pytest.approx(second.value, rel=1e-10)
    np.testing.assert_allclose(first.gradient, -second.gradient, atol=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_unsigned_correlation_rests_at_an_image_and_at_its_negative(grid, sign):
    fixed, other = (0.5 + 0.4 * waves(grid, seed) for seed in (1, 2))
    distance = DISTANCES["unsigned"](grid, fixed, None)
    same, unlike = distance(0.3 + sign * fixed), distance(other)
    assert abs(same.value) < 1e-10 * unlike.value
    assert grid.largest(same.derivative()) < 1e-10 * grid.largest(unlike.derivative())


@pytest.mark.parametrize("exact", [False, True], ids=["gauss-newton", "newton"])
@pytest.mark.parametrize("metric", ["ssd", "lncc"])
@pytest.mark.parametrize("regulariser", ["h2", "shear-5", "barrier"])
def test_hessian_is_symmetric_and_gauss_newtons_positive(grid, regulariser, metric, exact):
    objective, x, a, b = problem(grid, regulariser, metric=metric, exact_hessian=exact)
    hessian, inner = objective.evaluate(x).hessian, objective.inner
    assert inner(hessian(a), b) == pytest.approx(inner(a, hessian(b)), rel=1e-10)
    assert exact or inner(a, hessian(a)) > inner(a, objective.sobolev(a)) > 0


@pytest.mark.parametrize("exact", [False, True], ids=["gauss-newton", "newton"])
def test_derivatives_are_the_same_under_all_three_ways_of_storing(grid, exact):
    found = []
    for capacity in (np.inf, 10 * (3 if exact else 1), 0):
        objective, x, direction, _ = problem(
            grid, capacity=capacity, exact_hessian=exact, stepping=Stepping(fixed_steps=9)
        )
        point = objective.evaluate(x)
        found.append([point.gradient, point.hessian(direction)])
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


def test_incompressible_shear_with_nu_1_is_h1(grid):
    shear, h1 = (problem(grid, name, "incompressible") for name in ("shear-1", "h1"))
    ours, theirs = (objective.evaluate(x) for objective, x, *_ in (shear, h1))
    assert ours.value == pytest.approx(theirs.value, rel=1e-12)
    np.testing.assert_allclose(ours.gradient, theirs.gradient, atol=1e-14)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_energy_of_one_compressive_wave(grid, power):
    k, velocity = 4 * np.pi / grid.lengths[0], grid.zeros(grid.ndim)
    velocity[0] = np.sin(k * grid.coordinates()[0])
    modes = grid.forward(velocity)
    expected = (0.3 * k ** (2 * power) + 0.2 * (k**4 + k**2)) * grid.volume / 2
    assert grid.mode_inner(modes, Sobolev(grid, power, 0.3, 0.2)(modes)) == pytest.approx(expected)


def test_a_blow_up_is_repeated_with_more_steps(grid):
    objective, x, *_ = problem(grid, stepping=Stepping(cfl=3.0))
    rough = 0.5 + 0.03 * noise(grid, 1)  # the shortest waves grow fastest
    objective.channels = [objective.channels[0]._replace(moving=rough)]
    drift = grid.forward(grid.zeros(grid.ndim) + 1.0)
    point = objective.evaluate(x + drift)
    assert objective.stepping.blow_ups > 0
    assert objective.stepping.cfl < 3.0
    assert point.excursion <= 0.5


def test_round_off_in_a_wide_hole_of_the_weight_does_not_reach_local_correlation():
    found = []
    for dtype in (np.float32, np.float64):
        with small_grid(3, dtype, (48, 20, 12)) as grid:
            fixed, moving = (1 + (0.1 * waves(grid, seed)).astype(dtype) for seed in (1, 2))
            weight = grid.zeros() + (grid.coordinates()[2] < 2.5)
            found.append(LocalCorrelation(grid, fixed, [1.4, 1.4, 0.3], 7e-4, weight)(moving).value)
    assert found[0] == pytest.approx(found[1], rel=1e-3)


@pytest.mark.parametrize("curved", [False, True])
def test_taylor_orders_with_two_channels_and_landmarks(grid, curved):
    objective, x, direction, _ = problem(grid, exact_hessian=True)
    fixed, moving = (0.5 + 0.4 * waves(grid, seed) for seed in (7, 8))
    objective.channels = [
        *objective.channels,
        Channel(moving, DISTANCES["lncc"](grid, fixed, None), 0.3),
    ]
    places, wanted = np.random.default_rng(1).uniform(-1, 9, (2, grid.ndim, 6))
    objective.penalties = {"landmarks": LandmarkPenalty(grid, places, wanted / 9, 0.5)}
    assert taylor_order(objective, x, direction, curved=curved) > 1.95 + curved
