"""Multi-atlas segmentation: the labels of an image, from those of atlases."""
