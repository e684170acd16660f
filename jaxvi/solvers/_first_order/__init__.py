"""Parts of the methods that need only values of f and projections."""
