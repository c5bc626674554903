"""What a run leaves, and what can be done with a map, however it was found."""
