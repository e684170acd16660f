"""The tolerances that follow from a dtype's rounding error. Each has its one home here."""

import dataclasses
from typing import Any

import jax.numpy as jnp


@dataclasses.dataclass(frozen=True)
class Precision:
    """Relative sizes, for quantities that have been brought to a size near 1."""

    eps: float
    """The distance from 1 to the next number."""

    tiny: float
    """The smallest normal number."""

    huge: float
    """The largest number."""

    @staticmethod
    def of(like: Any) -> "Precision":
        """For anything that has a dtype."""
        info = jnp.finfo(like.dtype)
        return Precision(float(info.eps), float(info.tiny), float(info.max))

    @property
    def is_double(self) -> bool:
        return self.eps < 1e-10

    @property
    def default_tol(self) -> float:
        """The absolute tolerance of a solve, unless the user gives one."""
        return 1e-6 if self.is_double else 5e-5

    @property
    def rounding(self) -> float:
        """The error of a short computation, relative to its terms. It is the default `rtol`."""
        return 16 * self.eps

    @property
    def half_digits(self) -> float:
        """What is left after cancellation, and the balance between a pivot's bias and its noise."""
        return self.eps**0.5

    @property
    def third_of_digits(self) -> float:
        """A size that is clearly above rounding, and clearly below the data."""
        return self.eps ** (1 / 3)

    @property
    def regularisation(self) -> float:
        """The least weight that keeps a singular matrix regular under a stable factorisation."""
        return self.eps**0.75

    @property
    def weak_regularisation(self) -> float:
        """The same for a factorisation that divides by that weight, and so loses digits to it."""
        return self.eps**0.55

    @property
    def ridge(self) -> float:
        """The weight that keeps a least-squares problem regular in its normal equations."""
        return self.eps**0.6

    @property
    def proof(self) -> float:
        """The relative change in each matrix entry under which a certificate must be exact.

        In float32 it is the last bit, so that the proof is one for the data as given.
        """
        return 1e-12 if self.is_double else 1.5 * self.eps

    @property
    def sharp(self) -> float:
        """The residual, relative to its terms, at which a point tells its active set."""
        return 1e-5 if self.is_double else 2e-5

    @property
    def derivative(self) -> float:
        """The largest correction that may keep repeating in a derivative's linear solve."""
        return 1e-6 if self.is_double else 2e-3

    @property
    def no_bound(self) -> float:
        """A bound beyond this, such as 1e20, stands for none."""
        return self.eps**-1.1
