"""The constants that were tuned on images, a file per step of a run."""
