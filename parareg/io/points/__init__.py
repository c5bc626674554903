"""Points and surfaces."""

from parareg.io.points.tables import read_points, write_points

__all__ = ["read_points", "write_points"]
