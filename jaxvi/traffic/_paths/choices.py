"""The route choices that a set of paths leaves open, without their repetitions.

Most pairs have one path and nothing to choose. Of the others, many choose between the same
detours and differ only in the links that all their paths share. Such pairs make one choice, with
the sum of their demands, and split their trips in the same proportions.
"""

import numpy as np
from scipy import sparse

from jaxvi.traffic._checks import Values
from jaxvi.traffic._paths.padded import product
from jaxvi.traffic._paths.pathset import PathSet


class Choices:
    """Choices, each with one option for each path of its pairs.

    Attributes:
        choice: For each option, the choice that it belongs to.
        vehicle_class: For each option, the class of its vehicles.
        detours: Options by links: what a vehicle adds to each link by leaving the first option.
        loads: The transpose of `detours`.
        members: Choices by pairs: 1 where the pair makes the choice.
        open_paths: The paths whose pair has a choice.
        option: The option of each of these paths.
    """

    def __init__(self, paths: PathSet, pair_class: np.ndarray) -> None:
        count = np.diff(paths.first, append=len(paths))
        pairs = np.flatnonzero(count > 1)
        signature = _signatures(paths, pair_class)[pairs]
        _, example, pair_choice = np.unique(signature, return_index=True, return_inverse=True)
        example = pairs[example]
        start = np.cumsum(count[example]) - count[example]

        self.choice = np.repeat(np.arange(len(example)), count[example])
        self.vehicle_class = pair_class[example][self.choice]
        reference = paths.first[example][self.choice]
        own = reference + np.arange(len(self.choice)) - start[self.choice]
        self.detours = paths.incidence[own] - paths.incidence[reference]
        self.loads = self.detours.T.tocsr()
        self.members = sparse.csr_array(
            (np.ones(len(pairs)), (pair_choice, pairs)), (len(example), len(count))
        )
        self.open_paths = np.flatnonzero(count[paths.pair] > 1)
        shift = np.repeat(start[pair_choice] - paths.first[pairs], count[pairs])
        self.option = self.open_paths + shift

    def __len__(self) -> int:
        return len(self.choice)

    def pool(self, path_flow: np.ndarray) -> np.ndarray:
        """Return the flow of each option, for each row of path flows."""
        entries = (np.ones(len(self.option)), (self.option, self.open_paths))
        return (sparse.csr_array(entries, (len(self), path_flow.shape[1])) @ path_flow.T).T

    def spread(self, option_flow: np.ndarray, share: np.ndarray) -> None:
        """Set the shares of paths to those of their options, wherever a choice has trips."""
        option_flow = option_flow[: len(self)]
        total = np.bincount(self.choice, option_flow)[self.choice][self.option]
        made = total > 0
        share[self.open_paths[made]] = option_flow[self.option[made]] / total[made]

    def charges(self, charge: Values, size: int) -> Values:
        """Return what each option pays more than the first, from the link charges by class."""
        detours, links = self.detours, charge.shape[1]
        columns = detours.indices + links * np.repeat(self.vehicle_class, np.diff(detours.indptr))
        by_class = sparse.csr_array(
            (detours.data, columns, detours.indptr), (len(self), charge.size)
        )
        return product(by_class, charge.reshape(-1), size)


def _signatures(paths: PathSet, pair_class: np.ndarray) -> np.ndarray:
    """Return a hash of each pair's class and of how its paths differ from its first."""
    difference = paths.key - paths.key[paths.first][paths.pair]
    return np.add.reduceat(_scramble(difference), paths.first) + pair_class.astype(np.uint64)


def _scramble(key: np.ndarray) -> np.ndarray:
    """Mix the bits, so that different sets of keys with the same sum stay different."""
    bits = key.astype(np.uint64)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(6364136223846793005)
    return bits ^ (bits >> np.uint64(31))
