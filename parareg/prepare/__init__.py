"""From two sources to two comparable fields: intensities, masks, the box and its pyramid."""
