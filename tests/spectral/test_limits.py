import numpy as np
import pytest
from mpi4py_fft import fftw

from parareg.errors import RunError
from parareg.spectral.field import Field, Layout
from parareg.spectral.grid import Grid


@pytest.mark.mpi
def test_a_block_beyond_the_size_of_a_message_arrives_in_parts(comm, monkeypatch):
    monkeypatch.setattr("parareg.spectral.field._MOST_WORDS", 7)
    whole = np.arange(240).reshape(2, 12, 10) * (1 + 2j)
    field = Field.split(Layout.balanced(comm, (12, 10)), whole)
    np.testing.assert_array_equal(field.gather(), whole)


def test_a_grid_says_that_its_fftw_does_not_load(comm, monkeypatch):
    monkeypatch.delitem(fftw.fftlib, "F")
    with pytest.raises(RunError, match="FFTW in single"), Grid(comm, (8, 8), dtype="f") as grid:
        grid.forward(grid.zeros())
