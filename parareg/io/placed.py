"""A distributed field together with its grid."""

from typing import NamedTuple

from parareg.io.geometry import Geometry
from parareg.spectral.field import Field


class Placed(NamedTuple):
    """A field, and where its grid lies in the world."""

    field: Field
    geometry: Geometry
