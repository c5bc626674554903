"""Files: images with their geometry, ITK's fields and transforms, points, and the HDF5 store."""
