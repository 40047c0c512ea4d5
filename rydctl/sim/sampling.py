"""Shot sampling: atom loading, loss, time evolution and recapture.

If an array is too large to evolve once per shot, its shots share a pool of noise realisations, each
evolved with all sites filled. Where a shot lacks an atom that was sampled as excited, the
ground-state atoms around the vacancy are evolved again, with all other atoms fixed at their sampled
values.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rydctl.common.arrays import Bits, Flags, Floats, Ints
from rydctl.common.errors import InputError
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.shots import Shots
from rydctl.sim.atom_groups import compute_partition_error_bounds, find_independent_groups
from rydctl.sim.distortion import (
    SequenceArrays,
    build_distorted_hamiltonian,
    build_static_distortion,
    sample_distortions,
)
from rydctl.sim.draws import NoiseDraw, build_draws, has_shot_to_shot_noise, map_draws
from rydctl.sim.engine_selection import (
    create_vector_engine,
    should_use_mps,
    validate_engine_options,
)
from rydctl.sim.engines import DEFAULT_TOLERANCE, MIN_TOLERANCE, Engine, FinalState
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab
from rydctl.sim.mps.engine import DEFAULT_BOND_DIMENSION, MpsEngine

# Bounds on the number of noise realisations in a pool. A real machine's noise changes a typical
# site's excitation by about 0.1 between realisations, and the most sensitive site's by 0.25.
MIN_POOL_DRAW_COUNT = 8
MAX_POOL_DRAW_COUNT = 64  # Bounds the number of evolutions per job.
# A patch is the set of atoms that is evolved again around a vacancy. These two bound its cost.
_MAX_PATCH_ATOMS = 6
_PATCH_TOLERANCE = 1e-2  # Total variation distance.
# In units of the peak Ω: an atom that interacts less with the vacancy is excluded from the patch.
_MIN_INTERACTION_PER_RABI = 0.2
# In units of the peak Ω: an atom shifted this far from resonance stays in the ground state.
_BLOCKADE_DETUNING_PER_RABI = 4.0


def compute_pool_size(shot_count: int) -> int:
    """Return the number of noise realisations that `shot_count` shots share.

    It is √`shot_count`, at which the sampling error of the realisations is about equal to the shot
    noise. It is clipped to [`MIN_POOL_DRAW_COUNT`, `MAX_POOL_DRAW_COUNT`], and never exceeds
    `shot_count`.
    """
    return min(max(round(shot_count**0.5), MIN_POOL_DRAW_COUNT), MAX_POOL_DRAW_COUNT, shot_count)


def resample_around_vacancies(
    hamiltonian: Hamiltonian, bits: Bits, is_present: Flags, rng: np.random.Generator
) -> Bits:
    """Return a copy of `bits`, which were sampled with all sites filled, corrected for vacancies.

    `bits` and `is_present` are shaped (shots, atoms). An empty site gets bit 0. If its bit was 1,
    it no longer blockades its ground-state neighbours, so they are evolved and sampled again.
    """
    max_rabi_mhz = float(hamiltonian.rabi_mhz.max())
    resampled_bits = np.where(is_present, bits, 0)
    engine = FastEngine(_PATCH_TOLERANCE)
    max_detunings_mhz = hamiltonian.detunings_mhz.max(axis=0)
    for shot, vacancy in np.argwhere((bits == 1) & ~is_present):
        shifts_mhz = hamiltonian.interactions_mhz @ resampled_bits[shot]
        is_excitable = (
            is_present[shot]
            & (resampled_bits[shot] == 0)
            & (shifts_mhz - max_detunings_mhz < _BLOCKADE_DETUNING_PER_RABI * max_rabi_mhz)
        )
        vacancy_interactions_mhz = np.where(
            is_excitable, hamiltonian.interactions_mhz[vacancy], 0.0
        )
        patch = np.argsort(-vacancy_interactions_mhz)[
            : min(
                _MAX_PATCH_ATOMS,
                int((vacancy_interactions_mhz > _MIN_INTERACTION_PER_RABI * max_rabi_mhz).sum()),
            )
        ]
        if len(patch):
            patch_hamiltonian = replace(
                hamiltonian,
                detunings_mhz=hamiltonian.detunings_mhz[:, patch] - shifts_mhz[patch],
                interactions_mhz=hamiltonian.interactions_mhz[np.ix_(patch, patch)],
                rabi_gains=None
                if hamiltonian.rabi_gains is None
                else hamiltonian.rabi_gains[patch],
                decay_per_us=0.0,
            )
            state = engine.plan_evolution(
                patch_hamiltonian, verify_accuracy=False
            ).compute_final_state(patch_hamiltonian)
            resampled_bits[shot, patch] = state.sample_bitstrings(rng.random(1))[0]
    return np.asarray(resampled_bits)


_MAX_CACHED_STATES = 2  # Bounds the cache's memory: a state holds up to 2^N probabilities.


class ShotSampler:
    """A sampler of shots with all errors of `lab` except those of its optics and camera."""

    def __init__(
        self,
        lab: Lab,
        engine_name: str = "auto",
        tolerance: float | None = None,
        bond_dimension: int = DEFAULT_BOND_DIMENSION,
    ) -> None:
        validate_engine_options(engine_name, tolerance)
        self._lab = lab
        self._engine_name = engine_name
        self._tolerance = tolerance
        self._mps_engine = MpsEngine(bond_dimension=bond_dimension)
        self._has_shot_to_shot_noise = has_shot_to_shot_noise(lab, loss_probability=0.0)
        self._final_state_cache: OrderedDict[tuple[Engine, bytes, object], FinalState] = (
            OrderedDict()
        )

    def should_pool_draws(self, atom_count: int) -> bool:
        """Return whether a group of `atom_count` atoms is sampled from pooled MPS evolutions."""
        is_noisy = self._has_shot_to_shot_noise or bool(
            self._lab.readout.empty or self._lab.readout.loss
        )
        return should_use_mps(self._engine_name, atom_count, self._tolerance, is_noisy=is_noisy)

    def sample_shots(
        self,
        sequence_arrays: SequenceArrays,
        shot_count: int,
        rng: np.random.Generator,
        progress: ProgressCallback = discard_progress,
    ) -> Shots:
        """Sample shots with empty sites, atom loss and detection errors, but no camera noise.

        `Shots.draws` is set only if a group of atoms is sampled from pooled evolutions. Raises
        `InputError` if the largest group does not fit in memory.
        """
        lab = self._lab
        shape = (shot_count, sequence_arrays.atom_count)
        groups, engine = self._select_groups_and_engine(sequence_arrays)
        progress("Shots", 0, shot_count)
        loaded = rng.random(shape) >= lab.readout.empty
        present = loaded & (rng.random(shape) >= lab.readout.loss)
        distortions = sample_distortions(lab, sequence_arrays, shot_count, rng)
        excited = np.zeros(shape, dtype=np.bool_)
        completed_count = 0
        draw_indices = None
        for group in groups:
            if self.should_pool_draws(len(group)):
                pool_size = compute_pool_size(shot_count) if self._has_shot_to_shot_noise else 1
                draw_indices = np.arange(shot_count) % (
                    pool_size if self._has_shot_to_shot_noise else shot_count
                )
                all_present = np.ones((pool_size, len(group)), np.bool_)
                draws = build_draws(
                    sequence_arrays, lab.noise, distortions, group, all_present, rng
                )
                samples = self._sample_pooled_draws(draws, present, rng)
            else:
                draws = build_draws(
                    sequence_arrays, lab.noise, distortions, group, present[:, group], rng
                )
                samples = self._sample_state_vectors(engine, draws, rng.random(shot_count))
            for shot_indices, atom_indices, bits in samples:
                excited[shot_indices[:, None], atom_indices] = bits
                completed_count += len(shot_indices)
                progress("Shots", completed_count // len(groups), shot_count)
        false_rydberg, false_ground = lab.detection_errors(sequence_arrays.positions_um)
        recaptured = rng.random(shape) < np.where(excited, false_ground, 1 - false_rydberg)
        return Shots((~(present & recaptured)).astype(np.uint8), loaded, draws=draw_indices)

    def _sample_state_vectors(
        self, engine: Engine, draws: list[NoiseDraw], uniform_variates: Floats
    ) -> Iterator[tuple[Ints, Ints, Bits]]:
        """Yield (shot indices, atom indices, bits) for each draw, using one variate per shot."""

        def sample_bits(state: FinalState, draw: NoiseDraw) -> Bits:
            return state.sample_bitstrings(uniform_variates[draw.shot_indices])

        for draw, bits in self._evolve_draws(engine, draws, sample_bits):
            yield draw.shot_indices, draw.atom_indices, bits

    def _sample_pooled_draws(
        self, draws: list[NoiseDraw], is_present: Flags, rng: np.random.Generator
    ) -> Iterator[tuple[Ints, Ints, Bits]]:
        """Yield (shot indices, atom indices, bits) for each draw, assigning shots round-robin."""
        pool_indices = np.arange(len(is_present)) % sum(len(draw.shot_indices) for draw in draws)
        for draw, state in self._evolve_draws(self._mps_engine, draws, lambda state, _: state):
            shot_indices = np.flatnonzero(np.isin(pool_indices, draw.shot_indices))
            bits = state.sample_bitstrings(rng.random(len(shot_indices)))
            present = is_present[shot_indices[:, None], draw.atom_indices]
            yield (
                shot_indices,
                draw.atom_indices,
                resample_around_vacancies(draw.build_hamiltonian(), bits, present, rng),
            )

    def _evolve_draws[Result](
        self,
        engine: Engine,
        draws: list[NoiseDraw],
        process_state: Callable[[FinalState, NoiseDraw], Result],
    ) -> Iterable[tuple[NoiseDraw, Result]]:
        """Evolve each draw, and pair it with the result of `process_state` on its final state.

        A single draw without jumps uses the final-state cache.
        """

        def evolve_draw(planned_engine: Engine, draw: NoiseDraw) -> Result:
            return process_state(
                planned_engine.compute_final_state(draw.build_hamiltonian(), draw.jumps), draw
            )

        if len(draws) > 1 or draws[0].jumps or not len(draws[0].atom_indices):
            return map_draws(engine, draws, evolve_draw)
        return [
            (
                draws[0],
                process_state(
                    self._get_cached_final_state(engine, draws[0].build_hamiltonian()), draws[0]
                ),
            )
        ]

    def _get_cached_final_state(self, engine: Engine, hamiltonian: Hamiltonian) -> FinalState:
        """Return the final state for `hamiltonian`, evolving it only if it is not in the LRU cache.

        The cache saves time in the closed loop, which runs the same sequence repeatedly.
        """
        arrays = (
            hamiltonian.times_us,
            hamiltonian.rabi_mhz,
            hamiltonian.detunings_mhz.ravel(),
            hamiltonian.interactions_mhz.ravel(),
        )
        key = (
            engine,
            np.r_[
                hamiltonian.atom_count,
                hamiltonian.decay_per_us,
                hamiltonian.effective_rabi_gains,
                *arrays,
            ].tobytes(),
            hamiltonian.phase_jumps,
        )
        if key not in self._final_state_cache:
            self._final_state_cache[key] = engine.compute_final_state(hamiltonian)
        self._final_state_cache.move_to_end(key)
        if len(self._final_state_cache) > _MAX_CACHED_STATES:
            self._final_state_cache.popitem(last=False)
        return self._final_state_cache[key]

    def _select_groups_and_engine(
        self, sequence_arrays: SequenceArrays
    ) -> tuple[list[Ints], Engine]:
        """Partition the atoms into independent groups, and create the state-vector engine.

        With several groups, half of the tolerance is allocated to the neglected interactions
        between them. Raises `InputError` if the largest group does not fit in memory.
        """
        tolerance = self._tolerance or DEFAULT_TOLERANCE
        static_distortion = build_static_distortion(self._lab, sequence_arrays)
        interactions = build_distorted_hamiltonian(
            sequence_arrays, static_distortion
        ).interactions_mhz
        # Undriven atoms stay in the ground state, where they do not interact.
        duration_us = float(sequence_arrays.times_us[-1]) if sequence_arrays.rabi_mhz.any() else 0.0
        groups = find_independent_groups(interactions, duration_us, tolerance / 2)
        engine_tolerance = tolerance if len(groups) == 1 else max(tolerance / 2, MIN_TOLERANCE)
        engine = create_vector_engine(self._engine_name, engine_tolerance)
        max_group_size = max(map(len, groups))
        try:
            (
                self._mps_engine if self.should_pool_draws(max_group_size) else engine
            ).check_available_memory(max_group_size)
        except InputError as error:
            required_tolerance = (
                2
                * compute_partition_error_bounds(
                    interactions, duration_us, np.arange(sequence_arrays.atom_count)
                ).max()
            )
            if required_tolerance > 0.09:
                raise
            raise InputError(
                f"{error} These atoms interact only weakly: set tolerance to "
                f"{1.1 * required_tolerance:.2g} to evolve them independently."
            ) from None
        return groups, engine
