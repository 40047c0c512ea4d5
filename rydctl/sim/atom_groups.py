"""Partitioning of an array into weakly coupled groups that can be evolved independently."""

import numpy as np
import scipy

from rydctl.common.arrays import Floats, Ints
from rydctl.common.units import RAD_PER_US_PER_MHZ

_MAX_MERGED_GROUP_ATOMS = 8
"""Up to this size, overhead dominates the cost of an evolution, so small clusters are merged."""


def find_independent_groups(
    interactions_mhz: Floats, duration_us: float, max_error: float
) -> list[Ints]:
    """Partition the atoms into weakly coupled groups, and return the atom indices of each.

    `interactions_mhz` is shaped (atoms, atoms). Evolving a group in isolation for `duration_us`
    changes its distribution by at most `max_error`, in total variation distance. A group that
    exceeds this bound is merged with the group that contains its most strongly interacting
    neighbour. An array of up to `_MAX_MERGED_GROUP_ATOMS` atoms is always one group.
    """
    atom_count = len(interactions_mhz)
    labels = np.arange(atom_count)
    while atom_count > _MAX_MERGED_GROUP_ATOMS:
        intergroup_mhz = np.where(labels[:, None] != labels, interactions_mhz, 0.0)
        exceeds_bound = (
            compute_partition_error_bounds(interactions_mhz, duration_us, labels) > max_error
        )[labels]
        if not exceeds_bound.any():
            return _merge_small_clusters(
                [np.flatnonzero(labels == label) for label in np.unique(labels)]
            )
        adjacency = labels[:, None] == labels
        for label in np.unique(labels[exceeds_bound]):
            outgoing_mhz = np.where((labels == label)[:, None], intergroup_mhz, 0.0)
            adjacency[np.unravel_index(outgoing_mhz.argmax(), outgoing_mhz.shape)] = True
        labels = scipy.sparse.csgraph.connected_components(adjacency, directed=False)[1]
    return [labels]


def compute_partition_error_bounds(
    interactions_mhz: Floats, duration_us: float, group_labels: Ints
) -> Floats:
    """Bound the error of evolving each group in isolation, as a total variation distance.

    `group_labels` holds each atom's group index, and the result has one bound per group. The bound
    is ½·2π·ΣV·T, where ΣV sums the group's interactions with all other atoms and T is
    `duration_us`. It is the maximum angle by which those interactions can rotate the state.
    """
    neglected_mhz = np.where(group_labels[:, None] != group_labels, interactions_mhz, 0.0).sum(
        axis=1
    )
    return np.asarray(
        RAD_PER_US_PER_MHZ / 2 * duration_us * np.bincount(group_labels, neglected_mhz)
    )


def _merge_small_clusters(clusters: list[Ints]) -> list[Ints]:
    """Merge clusters, smallest first, into groups of at most `_MAX_MERGED_GROUP_ATOMS` atoms.

    A larger cluster is a group by itself.
    """
    groups: list[Ints] = []
    for cluster in sorted(clusters, key=len):
        if groups and len(groups[-1]) + len(cluster) <= _MAX_MERGED_GROUP_ATOMS:
            groups[-1] = np.sort(np.r_[groups[-1], cluster])
        else:
            groups.append(cluster)
    return groups
