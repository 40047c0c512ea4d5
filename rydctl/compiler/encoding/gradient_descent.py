"""Gradient descent on batches of layouts with shape (layouts, atoms, axes)."""

from collections.abc import Callable

import numpy as np

from rydctl.common.arrays import Floats

# Takes a batch and the completed fraction of the descent, from 0 to 1.
_GradientFunction = Callable[[Floats, float], Floats]

# Adam's β₁: the gradient is averaged over about 7 steps.
_FIRST_MOMENT_DECAY = 0.85
# Adam's β₂: the squared gradient is averaged over about 33 steps.
_SECOND_MOMENT_DECAY = 0.97


def compute_squared_distances(batch: Floats) -> Floats:
    """Return the squared pair distances, with shape (layouts, atoms, atoms).

    The diagonal is 1e12 to suppress self-interaction, and 1e-9 is added elsewhere to avoid zeros.
    """
    squared_norms = np.einsum("bjd,bjd->bj", batch, batch)
    squared_distances = batch @ (-2.0 * batch).transpose(0, 2, 1)
    squared_distances += squared_norms[:, :, None] + 1e-9
    squared_distances += squared_norms[:, None, :]
    squared_distances.reshape(len(batch), -1)[:, :: batch.shape[1] + 1] = 1e12
    return squared_distances


def compute_pair_gradient(batch: Floats, pair_derivatives: Floats) -> Floats:
    """Return the gradient of a sum over pairs with respect to the positions in `batch`.

    `pair_derivatives` holds each term's derivative with respect to its squared distance, with shape
    (layouts, atoms, atoms). The result has the shape of `batch`.
    """
    return np.asarray(
        2.0 * (pair_derivatives.sum(axis=2)[..., None] * batch - pair_derivatives @ batch)
    )


def minimize_adam(
    batch: Floats,
    compute_gradient: _GradientFunction,
    step_count: int,
    initial_step_size: float,
    final_step_size: float,
) -> Floats:
    """Return `batch` after `step_count` Adam steps with a geometrically decaying step size.

    Adam's bounded steps tolerate gradients that span many orders of magnitude.
    """
    batch = batch.copy()
    first_moment = np.zeros_like(batch)
    second_moment = np.zeros((*batch.shape[:2], 1))
    for step, step_size in enumerate(
        np.geomspace(initial_step_size, final_step_size, step_count), start=1
    ):
        gradient = compute_gradient(batch, step / step_count)
        first_moment += (1 - _FIRST_MOMENT_DECAY) * (gradient - first_moment)
        second_moment += (1 - _SECOND_MOMENT_DECAY) * (
            (gradient**2).sum(axis=2, keepdims=True) - second_moment
        )
        rms_gradient = np.sqrt(second_moment / (1 - _SECOND_MOMENT_DECAY**step)) + 1e-9
        batch -= step_size / (1 - _FIRST_MOMENT_DECAY**step) * first_moment / rms_gradient
    return batch
