"""How images are read and carried."""

# Cells along the longest side that a pyramid's level must have, by dimension. The presets solve
# on no more than these, and each halving saves seven eighths of the memory in 3D.
SERVING_CELLS = {2: 1024, 3: 192}
SUSPICIOUS_EXTENT_RATIO = 4.0  # between two images: usually a wrong unit
# Beyond this ratio of extents a stated voxel size cannot be meant, if the pixel counts agree.
IMPOSSIBLE_EXTENT_RATIO = 30.0
