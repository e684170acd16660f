"""Runs a plan of methods on a `System`, judges the result, and differentiates it."""
