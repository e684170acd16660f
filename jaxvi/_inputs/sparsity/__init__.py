"""Finds the pattern of a Jacobian from a traced program, for all values of x at once."""

from jaxvi._inputs.sparsity.interpreter import jacobian_pattern

__all__ = ["jacobian_pattern"]
