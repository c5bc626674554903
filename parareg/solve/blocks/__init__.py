"""Pyramid levels that do not fit in memory, solved in overlapping blocks.

A coarse solve of the whole images has found the large part of the map. What is left moves the
image by a few cells, and so is nearly local. Each finer level is cut into blocks, and each block
is an ordinary stage on a periodic box of its own. Their velocities are blended, and not their maps,
so the level's map is still the flow of one smooth velocity, and cannot tear.
"""
