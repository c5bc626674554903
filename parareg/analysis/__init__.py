"""What follows from a velocity: the map, its Jacobian, warped images, overlap and the report."""
