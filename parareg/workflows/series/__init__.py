"""`series`: every frame registered to a reference."""
