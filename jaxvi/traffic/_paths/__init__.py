"""Finding and storing paths, and the route choices that they leave open."""
