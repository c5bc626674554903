"""`template`: the mean shape and appearance of a cohort."""
