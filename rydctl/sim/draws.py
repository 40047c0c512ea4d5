"""Noise realisations ("draws") of a lab: sampling, batched evolution and averaging.

Shots with identical realisations share one evolution. Draws of similar stiffness, which need
similar numbers of time steps, share one step plan.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rydctl.common.arguments import check_count
from rydctl.common.arrays import Flags, Floats, Ints
from rydctl.common.errors import emit_warning
from rydctl.common.files import PathLike
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.backend import check_job
from rydctl.sequences.imperfections import Noise
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import (
    Distortion,
    SequenceArrays,
    build_distorted_hamiltonian,
    sample_distortions,
)
from rydctl.sim.engines import Engine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab, to_lab
from rydctl.sim.mask_patterns import apply_optics
from rydctl.sim.positions import SITE_MATCH_TOLERANCE_UM
from rydctl.sim.quantum_jumps import Jump, compute_jump_rate_per_us, sample_jumps

_MAX_DRAWS_PER_PLAN = 128
"""Trades the cost of planning against running less stiff draws with unnecessarily short steps."""
_MAX_BASIS_STATES_PER_BLOCK = 1 << 21
"""Bounds the memory of buffered results, and the interval between progress reports."""


@dataclass(frozen=True, eq=False)
class NoiseDraw:
    """One noise realisation for `atom_indices`, shared by all shots in `shot_indices`."""

    sequence_arrays: SequenceArrays
    distortion: Distortion
    atom_indices: Ints
    decay_per_us: float
    jumps: list[Jump]
    shot_indices: Ints

    def build_hamiltonian(self) -> Hamiltonian:
        """Build the Hamiltonian of this draw's atoms, including its distortion and decay."""
        hamiltonian = build_distorted_hamiltonian(
            self.sequence_arrays, self.distortion, self.atom_indices
        )
        return replace(hamiltonian, decay_per_us=self.decay_per_us)

    def estimate_stiffness(self) -> float:
        """Return the largest interaction plus the peak Ω in MHz, a proxy for the step count."""
        positions_um = (self.sequence_arrays.positions_um + self.distortion.displacements_um)[
            self.atom_indices
        ]
        max_interaction_mhz = self.sequence_arrays.device.interactions_mhz(positions_um).max(
            initial=0.0
        )
        return float(
            max_interaction_mhz + self.distortion.rabi_scale * self.sequence_arrays.rabi_mhz.max()
        )


def build_draws(
    sequence_arrays: SequenceArrays,
    noise: Noise,
    distortions: list[Distortion],
    group_atom_indices: Ints,
    is_present: Flags,
    rng: np.random.Generator,
) -> list[NoiseDraw]:
    """Sample quantum jumps for one atom group, and merge identical shots into shared draws.

    `is_present` is shaped (shots, atoms of the group), and `distortions` has one entry per shot.
    """
    duration_us = float(sequence_arrays.times_us[-1])
    jump_counts = rng.poisson(
        compute_jump_rate_per_us(noise) * duration_us * is_present.sum(axis=1)
    )
    is_unique = (jump_counts > 0) | noise.has_hamiltonian_noise
    shot_groups = [np.array([shot]) for shot in np.flatnonzero(is_unique)]
    if len(shared_shots := np.flatnonzero(~is_unique)):
        packed_occupancy = np.packbits(is_present[shared_shots], axis=1)
        order = np.lexsort(packed_occupancy.T)
        is_boundary = np.diff(packed_occupancy[order], axis=0).any(axis=1)
        shot_groups += np.split(shared_shots[order], np.flatnonzero(is_boundary) + 1)
    draws = []
    for shot_indices in shot_groups:
        atom_indices = group_atom_indices[is_present[shot_indices[0]]]
        jump_count = jump_counts[shot_indices[0]]
        jumps = (
            sample_jumps(noise, len(atom_indices), duration_us, rng, jump_count)
            if jump_count
            else []
        )
        draws.append(
            NoiseDraw(
                sequence_arrays,
                distortions[shot_indices[0]],
                atom_indices,
                noise.decay_per_us,
                jumps,
                shot_indices,
            )
        )
    return draws


def map_draws[AnyEngine: Engine, Result](
    engine: AnyEngine,
    draws: list[NoiseDraw],
    function: Callable[[AnyEngine, NoiseDraw], Result],
    progress: ProgressCallback = discard_progress,
) -> Iterator[tuple[NoiseDraw, Result]]:
    """Yield each draw with `function(planned_engine, draw)`, in order of decreasing stiffness.

    Up to `_MAX_DRAWS_PER_PLAN` draws share a plan, which is made for the stiffest. `function` may
    run concurrently in several threads.
    """
    completed_count = 0
    total_count = sum(len(draw.shot_indices) for draw in draws)
    sorted_draws = sorted(draws, key=NoiseDraw.estimate_stiffness, reverse=True)
    atom_indices = np.unique(np.concatenate([draw.atom_indices for draw in draws]))
    block_size = min(
        max(
            _MAX_BASIS_STATES_PER_BLOCK >> len(atom_indices),
            engine.get_max_concurrency(len(atom_indices)),
        ),
        _MAX_DRAWS_PER_PLAN,
    )
    for plan_start in range(0, len(sorted_draws), _MAX_DRAWS_PER_PLAN):
        plan_draws = sorted_draws[plan_start : plan_start + _MAX_DRAWS_PER_PLAN]
        stiffest_draw = replace(plan_draws[0], atom_indices=atom_indices)
        planned_engine = (
            engine.plan_evolution(stiffest_draw.build_hamiltonian())
            if len(atom_indices)
            else engine
        )
        for block_start in range(0, len(plan_draws), block_size):
            block_draws = plan_draws[block_start : block_start + block_size]
            results = engine.map_evolutions(
                len(atom_indices), partial(function, planned_engine), block_draws
            )
            yield from zip(block_draws, results, strict=True)
            completed_count += sum(len(draw.shot_indices) for draw in block_draws)
            progress("Evolving", completed_count, total_count)


def compute_mean_and_std(draw_results: list[tuple[NoiseDraw, Floats]]) -> tuple[Floats, Floats]:
    """Return the element-wise mean and sample standard deviation of the draws' result arrays.

    Each result is weighted by the number of shots that share its draw.
    """
    values = [result for _, result in draw_results]
    weights = [len(draw.shot_indices) for draw, _ in draw_results]
    mean = np.average(values, axis=0, weights=weights)
    variance = np.average((values - mean) ** 2, axis=0, weights=weights)
    return mean, np.sqrt(variance * sum(weights) / max(sum(weights) - 1, 1))


def has_shot_to_shot_noise(lab: Lab, loss_probability: float) -> bool:
    """Return whether the evolution varies between shots that start with all sites filled."""
    return bool(
        lab.noise.has_hamiltonian_noise or compute_jump_rate_per_us(lab.noise) or loss_probability
    )


def resolve_lab(sequence: Sequence, lab: Lab | PathLike | None) -> Lab:
    """Load `lab`, check that its device can run `sequence`, and return it.

    If `lab` is None, return an ideal lab with the sequence's device. Emit a warning if the lab
    lists `sites` and no atom matches any of them.
    """
    resolved_lab = Lab(device=sequence.device) if lab is None else to_lab(lab)
    check_job(sequence, 1, resolved_lab.device)
    if resolved_lab.sites and not resolved_lab.listed_sites(np.array(sequence.positions_um)):
        emit_warning(
            "No atom position matches any of the lab's [[sites]] within "
            f"{SITE_MATCH_TOLERANCE_UM:g} µm, so their values have no effect. "
            "Set each position_um to an atom's position."
        )
    return resolved_lab


def sample_postselected_draws(
    sequence: Sequence,
    lab: Lab,
    draw_count: int,
    rng: np.random.Generator,
    *,
    loss_probability: float,
    stratified: bool = False,
) -> list[NoiseDraw]:
    """Sample `draw_count` noise realisations for shots that start with all sites filled.

    Each atom is then lost with `loss_probability`. Identical realisations share a `NoiseDraw`, so
    the list may be shorter than `draw_count`. Without noise or loss, it has one entry. `stratified`
    is passed to `sample_distortions`. Raises `InputError` if `draw_count` is below 2 or above its
    size limit.
    """
    check_count("noise_draws", draw_count, 2)
    if not has_shot_to_shot_noise(lab, loss_probability):
        draw_count = 1
    sequence_arrays = apply_optics(sequence, lab.optics)
    present = rng.random((draw_count, sequence.size)) >= loss_probability
    distortions = sample_distortions(lab, sequence_arrays, draw_count, rng, stratified)
    return build_draws(
        sequence_arrays, lab.noise, distortions, np.arange(sequence.size), present, rng
    )


def create_rng(seed: int | None) -> np.random.Generator:
    """Validate `seed` and create a NumPy generator from it, or from system entropy for None."""
    check_count("seed", seed, 0)
    return np.random.default_rng(seed)
