"""Weighted votes for labels at every voxel, in memory that depends on neither's number."""

import numpy as np

from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array

CANDIDATES = 8  # as many labels as can meet at one corner of a voxel


class Ballot:
    """The count is exact at each voxel where no more than `CANDIDATES` labels get a vote.

    Elsewhere a new label takes the weakest one's place, if it outweighs that. Labels are numbered
    from 0 to 65535. Nothing here communicates.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._labels = np.zeros((CANDIDATES, *layout.local_shape), np.uint16)
        self._weights = np.zeros(self._labels.shape, np.float32)
        self._total = np.zeros(layout.local_shape, np.float32)

    def add(self, rows: slice, labels: Array, weights: Array) -> None:
        """Count one vote at each voxel of some local rows."""
        self._total[rows] += weights
        held, counts = (
            each[:, rows].reshape(CANDIDATES, labels.size) for each in (self._labels, self._weights)
        )
        labels, weights = labels.ravel(), weights.ravel()
        # Most votes are for the first candidate, and need no list of places.
        np.copyto(held[0], labels, where=counts[0] == 0)
        is_first = held[0] == labels
        counts[0] += weights * is_first
        left = np.flatnonzero(~is_first & (weights > 0))
        for candidate, count in zip(held[1:], counts[1:], strict=True):
            fits = (candidate[left] == labels[left]) | (count[left] == 0)
            taken, left = left[fits], left[~fits]
            candidate[taken] = labels[taken]
            count[taken] += weights[taken]
        weakest = counts[:, left].argmin(axis=0)
        wins = weights[left] > counts[weakest, left]
        places = weakest[wins], left[wins]
        held[places], counts[places] = labels[left[wins]], weights[left[wins]]

    def outcome(self) -> tuple[Field, Field]:
        """Each voxel's winner, and its share of all the weight. With no vote, both are 0."""
        best = self._weights.argmax(axis=0)[None]
        winner, weight = (np.take_along_axis(a, best, 0)[0] for a in (self._labels, self._weights))
        share = weight / np.maximum(self._total, np.finfo(np.float32).tiny)
        return Field(self._layout, winner * (weight > 0)), Field(self._layout, share.clip(0, 1))
