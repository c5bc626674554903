"""Images: a class per format, listed in `formats`, and opened through `open_image`."""

from parareg.io.images.formats import split_dataset, suffix_of
from parareg.io.images.image import Image, ImageLike, open_image

__all__ = ["Image", "ImageLike", "open_image", "split_dataset", "suffix_of"]
