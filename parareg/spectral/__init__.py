"""The distributed grid: decomposition, transforms, derivatives, sampling and reductions."""
