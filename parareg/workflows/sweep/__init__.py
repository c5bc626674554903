"""Studies over pairs and options: the file that lists them, running them, and their table."""
