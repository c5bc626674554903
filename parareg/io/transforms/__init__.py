"""Other tools' transforms."""

from parareg.io.transforms.itk import read_affine, write_affine

__all__ = ["read_affine", "write_affine"]
