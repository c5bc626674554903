import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parareg.errors import InputError
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage, Tape
from parareg.model.transport import Transport, transport_rate
from parareg.spectral import meter
from support.fields import noise, order, small_grid, waves, whole

pytestmark = pytest.mark.mpi


def taped(grid, transport, image, steps, capacity=np.inf):
    return Tape(transport.advance, [image], steps, 2 * grid.ndim, Storage(grid), capacity)


@pytest.mark.parametrize("ndim", [2, 3])
def test_transport_is_of_second_order_in_time(ndim):
    with small_grid(ndim, shape=(33, 32, 8)[:ndim]) as grid:
        k, start = 2 * np.pi / np.array(grid.lengths), whole(grid, grid.coordinates())

        def velocity(x):
            return np.stack([0.4 * np.sin(k[1] * x[1]), 0.3 * np.cos(k[0] * x[0]), *0 * x[2:] + 1])

        def image(x):
            return np.sin(np.tensordot(k, x, 1))

        def backward(_, x):
            return -velocity(x.reshape(start.shape)).ravel()

        feet = solve_ivp(backward, (0, 1), start.ravel(), rtol=1e-10, atol=1e-10).y[:, -1]

        def error(step):
            transport = Transport(grid, velocity(grid.coordinates()), step)
            (final,) = taped(grid, transport, image(grid.coordinates()), round(1 / step)).final
            return np.abs(whole(grid, final) - image(feet.reshape(start.shape))).max()

        assert order(error, [1 / 16, 1 / 32, 1 / 64]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("ndim", [2, 3])
def test_adjoint_identity_holds_to_round_off(ndim):
    with small_grid(ndim) as grid:
        transport = Transport(grid, waves(grid, 1, ndim), 1 / 7)
        tape = taped(grid, transport, noise(grid, 2), 7)
        direction, final = noise(grid, 3, ndim), noise(grid, 4)
        (change,) = transport.linearized(direction, tape.forward())
        assert grid.inner(change, final) == pytest.approx(
            grid.inner(direction, transport.adjoint([final], tape.backward())), rel=1e-12
        )


@pytest.mark.parametrize("shared", ["0", "1"])
@pytest.mark.parametrize("capacity", [np.inf, 0])
@pytest.mark.parametrize("ndim", [2, 3])
def test_images_step_together_as_alone_in_the_messages_of_one(monkeypatch, ndim, capacity, shared):
    monkeypatch.setenv("PARAREG_SHARED_MEMORY", shared)
    with small_grid(ndim) as grid:
        transport, direction = Transport(grid, waves(grid, 1, ndim), 1 / 5), noise(grid, 2, ndim)
        images = [noise(grid, seed) for seed in (3, 4, 5)]

        def solved(images):
            before, count = meter.reading()["messages"], len(images)
            tape = Tape(transport.advance, images, 5, 2 * ndim * count, Storage(grid), capacity)
            changes = transport.linearized(direction, tape.forward(), count)
            force = transport.adjoint(images, tape.backward())
            return tape.final, changes, force, meter.reading()["messages"] - before

        finals, changes, force, messages = solved(images)
        alone = list(zip(*(solved([image]) for image in images), strict=True))
    np.testing.assert_allclose(finals, np.concatenate(alone[0]), atol=1e-12)
    np.testing.assert_allclose(changes, np.concatenate(alone[1]), atol=1e-11)
    np.testing.assert_allclose(force, sum(alone[2]), atol=1e-11)
    assert messages == alone[3][0] * (3 if shared == "1" else 1)


def test_rate_of_a_uniform_velocity():
    with small_grid(2) as grid:
        velocity = grid.zeros(2) + np.reshape([2.0, -1.0], (2, 1, 1))
        assert transport_rate(grid, velocity) == pytest.approx(np.pi * (2 * 15 / 5 + 18 / 7.5))


@pytest.mark.parametrize(("capacity", "stride"), [(44, 0), (12, 1), (8, 2), (0, 3)])
def test_a_tape_stores_what_fits_and_replays_the_same_records(capacity, stride):
    with small_grid(2) as grid:
        transport = Transport(grid, waves(grid, 1, 2), 1 / 11)
        full, tape = (taped(grid, transport, waves(grid, 2), 11, c) for c in (np.inf, capacity))
        expected = [np.array(record) for record in full.forward()]
        assert tape.stride == stride
        np.testing.assert_array_equal([np.array(each) for each in tape.forward()], expected)
        np.testing.assert_array_equal([np.array(each) for each in tape.backward()], expected[::-1])


def test_step_count_follows_the_cfl_rule_but_a_fixed_one_is_never_overridden():
    assert 20 <= Stepping(cfl=1.5).steps(30.0) <= 23
    assert Stepping(cfl=1.5).steps(30.0, current=21) == 21
    assert Stepping(fixed_steps=2).steps(30.0) == 2
    with pytest.raises(InputError, match=r"--time-steps 2 is too small.* at least 30"):
        Stepping(fixed_steps=2).check(30.0)
