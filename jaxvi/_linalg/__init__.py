"""Linear operators, and the factorisations of the Newton matrix."""
