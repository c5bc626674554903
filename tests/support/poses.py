"""Lopsided, textured bodies that can be drawn exactly under any pose."""

import numpy as np
from scipy.spatial.transform import Rotation

import parareg

SIDE = {2: 96, 3: 40}


def body(points, seed=0, *, symmetric=False):
    """The shade at (d, ...) points, in units in which the body has a radius of about 1."""
    rng, ndim = np.random.default_rng(seed), len(points)
    points = np.moveaxis(points, 0, -1)
    if symmetric:
        points = np.abs(points)
    waves = rng.normal(size=(ndim, 16)) * 5
    texture = np.cos(points @ waves + rng.uniform(0, 7, 16)).sum(-1)
    radius = np.linalg.norm(points / (1, 0.8, 0.7)[:ndim], axis=-1)
    return (0.6 + 0.35 * np.tanh(texture / 3)) * np.clip(12 * (1 - radius), 0, 1)


def drawn(ndim, pose=None, side=None, **kind):
    """The body on a grid of its own, where `pose` takes the plain drawing's indices."""
    pose = np.eye(ndim + 1) if pose is None else pose
    indices = np.indices((side or SIDE[ndim],) * ndim).reshape(ndim, -1)
    back = np.linalg.solve(pose[:-1, :-1], indices - pose[:-1, -1:])
    values = body((back - SIDE[ndim] / 2) / (0.42 * SIDE[ndim]), **kind)
    return values.reshape((side or SIDE[ndim],) * ndim).astype("f")


def random_pose(ndim, seed, scale=1.0, *, mirrored=False):
    """Any turn, and a side of grid that holds the body under it."""
    rng, side = np.random.default_rng(seed), round(SIDE[ndim] * scale)
    turn = (
        Rotation.from_rotvec([0, 0, rng.uniform(1, 5)]) if ndim == 2 else Rotation.random(1, rng)[0]
    )
    pose = np.eye(ndim + 1)
    pose[:-1, :-1] = scale * turn.as_matrix()[:ndim, :ndim]
    pose[:, 0] *= -1 if mirrored else 1
    pose[:-1, -1] = side / 2 + rng.uniform(-1, 1, ndim) - pose[:-1, :-1].sum(1) * SIDE[ndim] / 2
    return pose, side


def linear_stage(fixed, moving, **options):
    return parareg.register(fixed, moving, linear_only=True, **options)


def gap(found, pose):
    """The largest distance between two poses over the middle of the plain drawing, in its cells."""
    ndim = len(pose) - 1
    corners = SIDE[ndim] * (0.3 + 0.4 * np.indices((2,) * ndim).reshape(ndim, -1))
    difference = np.linalg.solve(pose, found) - np.eye(ndim + 1)
    return np.linalg.norm(difference[:-1, :-1] @ corners + difference[:-1, -1:], axis=0).max()


def doubted(result, words):
    return any(words in doubt for doubt in result.summary["doubts"])
