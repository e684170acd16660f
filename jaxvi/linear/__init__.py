"""Linear solves, for Newton steps and derivatives."""
