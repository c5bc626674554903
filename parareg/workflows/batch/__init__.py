"""What a series and a template share: many images, one folder, and jobs that are done once."""
