"""Derivative-free tuning of an array's spacing, energy scale and pulses on MPS-simulated shots.

"Tails" are the long-range van der Waals interactions between atoms that share no edge.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from rydctl.common.arrays import Bits, Floats
from rydctl.common.errors import LimitError
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.encoding.detunings import compute_start_detunings
from rydctl.compiler.encoding.energy_scale import compute_feasible_detuning_fraction
from rydctl.compiler.encoding.rigid import rescale_spacing
from rydctl.compiler.encoding.target import build_target_hamiltonian, compare_encoding
from rydctl.compiler.options import CompileOptions
from rydctl.compiler.tuning import compensation
from rydctl.compiler.tuning.objective import build_model_distortions
from rydctl.corrections.precompensation import get_intended_detunings_mhz, precompensate_crosstalk
from rydctl.sequences.bounds import replace_control_points
from rydctl.sequences.protocol import compute_greville_abscissae
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import Distortion, build_distorted_hamiltonian
from rydctl.sim.mps.engine import MpsEngine
from rydctl.sim.parallel import map_parallel

_ParameterOffsets = dict[str, float]

_STAGE = "Tuning the whole array"
# The step size of each search parameter, most useful first. The first four are logarithms of scale
# factors, the next two are added to the sweep, and the detuning offset is in units of the peak Ω.
_STEP_SIZES = {
    "weight_scale": 0.06,
    "interaction_scale": 0.25,
    "late_rabi_scale": 0.3,
    "early_rabi_scale": 0.2,
    "late_sweep_offset": 0.1,
    "early_sweep_offset": 0.15,
    "detuning_offset": 0.08,
}
# Half-width, in steps, of the box in which the quasi-random initial points are sampled.
_INITIAL_SAMPLE_HALF_WIDTH = 1.8
# Bound on each parameter's offset from its initial value, in steps.
_MAX_OFFSET_STEPS = 3.0
# Upper bound on the search budget, which applies when evolutions are cheap.
_MAX_EVOLUTION_COUNT = 90
# The least useful parameters are dropped until each has this many evolutions.
_MIN_EVOLUTIONS_PER_PARAMETER = 4
# Evolutions per parameter reserved for COBYQA; the remainder sample initial points.
_DESCENT_EVOLUTIONS_PER_PARAMETER = 8
# The search budget is in multiply-adds, not seconds, so that the result is independent of CPU load.
_MULTIPLY_ADDS_PER_ATOM = 1e10
# MPS bond dimension during the search, where speed matters more than accuracy.
_SEARCH_BOND_DIMENSION = 8
# MPS bond dimension for the more accurate comparison of the final candidates.
_VALIDATION_BOND_DIMENSION = 16
# Cost of one validation in search evolutions; used only for progress reporting.
_VALIDATION_COST_IN_EVOLUTIONS = 10
# Simulated shots per loss evaluation; trades sampling noise against sampling time.
_SHOT_COUNT = 4000
# The fraction of lowest-loss shots that the conditional value at risk (CVaR) averages.
_CVAR_FRACTION = 0.15
# Weight of the CVaR relative to the mean over all shots.
_CVAR_WEIGHT = 10.0
# Interactions far above the drive and the detunings blockade equally but shorten the time step, so
# the search caps them at the larger of two values. This one is in units of the peak Ω.
_INTERACTION_CAP_PER_RABI = 10.0
# The other value, in units of the largest final detuning.
_INTERACTION_CAP_PER_DETUNING = 2.5
# Detuning of the largest weight in units of the maximum Ω; performed best on random King's graphs.
_WEIGHT_PER_RABI = 2.75
# Closer atoms slow every later simulation, so the initial rescaling at most doubles interactions.
_MAX_INTERACTION_FACTOR = 2.0
# Bound on the peak Ω in units of the largest start detuning. Weak interactions allow only small
# detunings, and Ω then exceeds half of them.
_MAX_RABI_PER_DETUNING = 0.9
# Minimum start detuning in units of the peak Ω. Below it the sweep starts further from resonance:
# a ramp of Ω stays adiabatic if the start detuning grows approximately as Ω².
_START_DETUNING_PER_RABI = 2.0
# Below this fraction of the maximum Ω, the initial pulses are replaced by the late ramp-down shape.
_WEAK_DRIVE_FRACTION = 0.33
# Selects the alternative pulse shape below, which performed best on random King's graphs.
_LATE_RAMP_DOWN_KEY = "late_ramp_down"
# Control points of Ω as fractions of its peak. It ramps down once the detunings are nearly final,
# because only then are the tails compensated.
_LATE_RAMP_DOWN_RABI = (0.0, 0.96, 1.0, 1.0, 0.92, 0.44, 0.15, 0.0)
# Control points of the sweep, from -1 (start detunings) to 1 (final detunings).
_LATE_RAMP_DOWN_SWEEP = (-1.0, -0.35, 0.28, 0.62, 0.96, 0.96, 0.98, 1.0)


def tune_whole_array(
    initial_sequence: Sequence, options: CompileOptions, progress: ProgressCallback
) -> Sequence:
    """Return the tuned sequence, with its tails compensated where possible.

    The search uses a low MPS bond dimension, and its results are validated at a higher one. A
    result is rejected if its mean energy or mean cost is worse than that of `initial_sequence`.
    """
    family = _SequenceFamily(initial_sequence, options)
    sampler = _ShotSampler(initial_sequence, options)
    progress(_STAGE, 0, 1)
    bits, multiply_add_count = sampler.sample_shots(initial_sequence, is_coarse=True)
    family.add_shots(bits)
    start_points: list[_ParameterOffsets] = (
        [{}, {_LATE_RAMP_DOWN_KEY: 1.0}] if family.can_reshape_pulses else [{}]
    )
    # A weak drive violates few blockades, so it can have the lower initial loss yet improve less.
    is_drive_weak = (
        max(initial_sequence.rabi_mhz) < _WEAK_DRIVE_FRACTION * initial_sequence.device.max_rabi_mhz
    )
    if is_drive_weak and family.build_sequence(start_points[-1]):
        start_points = start_points[-1:]
    start_point_shots = [
        sampler.sample_shots(family.build_sequence(offsets) or initial_sequence, is_coarse=True)[0]
        for offsets in start_points
    ]
    start_point = start_points[
        int(
            np.argmin(
                [
                    _compute_cvar_loss(initial_sequence, sampled_bits)
                    for sampled_bits in start_point_shots
                ]
            )
        )
    ]
    family.add_shots(np.vstack(start_point_shots))
    evolution_count = min(
        int(_MULTIPLY_ADDS_PER_ATOM * initial_sequence.size / multiply_add_count),
        _MAX_EVOLUTION_COUNT,
    )
    if family.has_tail_free_variants:
        evolution_count = evolution_count * 2 // 3
    parameter_names = family.list_free_parameters()[
        : evolution_count // _MIN_EVOLUTIONS_PER_PARAMETER
    ]
    infeasible_loss = _compute_cvar_loss(initial_sequence, bits) + 1
    evolution_counter = itertools.count(1)
    total_work = evolution_count + 3 * _VALIDATION_COST_IN_EVOLUTIONS

    def build_candidate(steps: Floats) -> Sequence | None:
        return family.build_sequence(
            start_point
            | {
                name: _STEP_SIZES[name] * step
                for name, step in zip(parameter_names, steps, strict=True)
            }
        )

    def compute_loss(steps: Floats) -> float:
        sequence = build_candidate(steps)
        progress(_STAGE, min(next(evolution_counter), evolution_count), total_work)
        if sequence is None:
            return infeasible_loss
        losses = [_compute_cvar_loss(sequence, sampler.sample_shots(sequence, is_coarse=True)[0])]
        if family.has_tail_free_variants:
            losses.append(
                _compute_cvar_loss(
                    sequence,
                    sampler.sample_shots(
                        family.build_tail_free_variant(sequence),
                        is_coarse=True,
                        include_tails=False,
                    )[0],
                )
            )
        return float(np.mean(losses))

    def sample_validation_shots(sequence: Sequence) -> Bits:
        bits = sampler.sample_shots(sequence, is_coarse=False)[0]
        progress(
            _STAGE,
            evolution_count + _VALIDATION_COST_IN_EVOLUTIONS * next(validation_counter),
            total_work,
        )
        return bits

    candidates = [initial_sequence, family.build_sequence(start_point)]
    if parameter_names:
        candidates.append(
            build_candidate(_minimize_cobyqa(compute_loss, len(parameter_names), evolution_count))
        )
    distinct_candidates = list(dict.fromkeys(filter(None, candidates)))
    validation_counter = itertools.count(1)
    validation_shots = map_parallel(sample_validation_shots, distinct_candidates)
    progress(_STAGE, total_work, total_work)
    means = [
        _compute_energies_and_costs(initial_sequence, bits).mean(axis=1)
        for bits in validation_shots
    ]
    acceptable_indices = [
        index for index, candidate_means in enumerate(means) if (candidate_means <= means[0]).all()
    ]
    return distinct_candidates[
        min(
            acceptable_indices,
            key=lambda index: _compute_cvar_loss(initial_sequence, validation_shots[index]),
        )
    ]


def _minimize_cobyqa(
    compute_loss: Callable[[Floats], float], parameter_count: int, max_evaluations: int
) -> Floats:
    """Minimise `compute_loss` with COBYQA, and return the `parameter_count` values found.

    Each parameter is bounded by ±`_MAX_OFFSET_STEPS`. Interference creates many shallow local
    minima, so part of `max_evaluations` is spent on quasi-random points. COBYQA starts from the
    best of them.
    """
    sample_count = max(max_evaluations - _DESCENT_EVOLUTIONS_PER_PARAMETER * parameter_count, 0)
    halton_samples = scipy.stats.qmc.Halton(parameter_count, seed=0).random(sample_count)
    initial_points = [
        np.zeros(parameter_count),
        *(_INITIAL_SAMPLE_HALF_WIDTH * (2 * halton_samples - 1)),
    ]
    initial_point = (
        initial_points[int(np.argmin(map_parallel(compute_loss, initial_points)))]
        if sample_count
        else initial_points[0]
    )
    options = {"maxfev": max_evaluations - sample_count, "final_tr_radius": 0.05}
    bounds = [(-_MAX_OFFSET_STEPS, _MAX_OFFSET_STEPS)] * parameter_count
    result = scipy.optimize.minimize(
        compute_loss, initial_point, method="COBYQA", bounds=bounds, options=options
    )
    return np.asarray(result.x)


def _compute_energies_and_costs(sequence: Sequence, bits: Bits) -> Floats:
    """Return each shot's energy and cost, with shape (2, shots), signed so that lower is better."""
    problem = sequence.require_problem()
    solutions = sequence.decode(bits)
    sign = -1 if problem.maximises else 1
    return np.array([problem.energy(solutions), sign * problem.cost(solutions)])


def _compute_cvar_loss(sequence: Sequence, bits: Bits) -> float:
    """Return the mean loss of the shots plus their weighted conditional value at risk (CVaR).

    `bits` has shape (shots, atoms). The CVaR is the mean loss of the best `_CVAR_FRACTION` of the
    shots, and has weight `_CVAR_WEIGHT`. Without it, the search can converge to a near-optimal
    state.

    The loss of a shot combines its energy and its cost. The cost penalises blockade violations, and
    the energy still varies when no shot is valid.
    """
    form = sequence.require_problem().energy_form()
    max_coefficient = np.abs(np.r_[form.linear, form.couplings]).max() or 1.0
    losses = (
        np.sort(np.average(_compute_energies_and_costs(sequence, bits), axis=0, weights=(1, 9)))
        / max_coefficient
    )
    lowest_losses = losses[: int(_CVAR_FRACTION * len(losses))]
    return round(float(losses.mean() + _CVAR_WEIGHT * lowest_losses.mean()), 9)


def _compute_interaction_cap_mhz(sequence: Sequence) -> float:
    """Return the value at which a coarse simulation clips the interactions."""
    max_detuning_mhz = float(np.abs(get_intended_detunings_mhz(sequence)).max())
    return max(
        _INTERACTION_CAP_PER_RABI * max(sequence.rabi_mhz),
        _INTERACTION_CAP_PER_DETUNING * max_detuning_mhz,
    )


class _ShotSampler:
    """An MPS sampler with common random numbers, so that loss differences are not shot noise."""

    def __init__(self, initial_sequence: Sequence, options: CompileOptions) -> None:
        self._options = options
        self._uniform_samples = np.random.default_rng(0).random(_SHOT_COUNT)
        self._engine = MpsEngine().plan_evolution(
            build_distorted_hamiltonian(initial_sequence, Distortion())
        )

    def sample_shots(
        self, sequence: Sequence, *, is_coarse: bool, include_tails: bool = True
    ) -> tuple[Bits, float]:
        """Simulate `sequence`, and return the sampled bits and the multiply-adds of one evolution.

        The bits have shape (shots, atoms). `is_coarse` lowers the bond dimension, caps the
        interactions and omits the lab's noise. Without `include_tails`, only atoms that share an
        edge interact.
        """
        options = self._options
        bits = []
        rng = np.random.default_rng(options.seed or 0)
        distortions = build_model_distortions(
            sequence, options.lab, 0 if is_coarse else options.noise_draws, rng
        )
        engine = replace(
            self._engine,
            bond_dimension=_SEARCH_BOND_DIMENSION if is_coarse else _VALIDATION_BOND_DIMENSION,
        )
        for index, distortion in enumerate(distortions[:_SHOT_COUNT]):
            hamiltonian = build_distorted_hamiltonian(sequence, distortion)
            if is_coarse:
                hamiltonian = replace(
                    hamiltonian,
                    interactions_mhz=hamiltonian.interactions_mhz.clip(
                        max=_compute_interaction_cap_mhz(sequence)
                    ),
                )
            if not include_tails:
                edge_mask = build_target_hamiltonian(sequence.require_problem()).edge_mask
                hamiltonian = replace(
                    hamiltonian, interactions_mhz=hamiltonian.interactions_mhz * edge_mask
                )
            state = engine.compute_final_state(hamiltonian)
            bits.append(state.sample_bitstrings(self._uniform_samples[index :: len(distortions)]))
        return np.vstack(bits), max(state.multiply_add_count, 1.0)


class _SequenceFamily:
    """The search space: sequences whose detunings are the scaled weights plus tail compensation."""

    def __init__(self, initial_sequence: Sequence, options: CompileOptions) -> None:
        problem, encoding, _ = initial_sequence.require_origin()
        self._initial_sequence = initial_sequence
        self._options = options
        self._target = build_target_hamiltonian(problem)
        self._can_compensate_tails = compensation.can_compensate_tails(initial_sequence)
        self._is_reencodable = not encoding.wires and options.encoding != "paper"
        self._is_blockade = self._target.is_blockade and self._is_reencodable
        self.can_reshape_pulses = self._is_blockade and options.protocol is None
        self.has_tail_free_variants = self._is_blockade and self._can_compensate_tails
        self._can_move_atoms = (
            self._is_reencodable
            and not options.keep_positions
            and not initial_sequence.device.traps_um
        )
        self._bits = np.zeros((0, initial_sequence.size), np.uint8)

    def list_free_parameters(self) -> list[str]:
        """Return the keys of `_STEP_SIZES` that the search may vary, most useful first.

        The energy scale and the spacing vary independently only for a blockade. Otherwise the
        spacing determines the energy scale.
        """
        is_scale_free = not self._options.fixed_energy_scale_mhz
        is_free = {
            "weight_scale": self._is_blockade and is_scale_free,
            "interaction_scale": self._can_move_atoms and (is_scale_free or self._is_blockade),
            "detuning_offset": self._options.lab is not None,
        }
        return [name for name in _STEP_SIZES if is_free.get(name, True)]

    def add_shots(self, bits: Bits) -> None:
        """Store `bits`, and update the competing states and the energy unit from all shots.

        `bits` has shape (shots, atoms). Call this at least once before `build_sequence`.
        """
        self._bits = np.vstack([self._bits, bits])
        self._unit_mhz = float(np.abs(get_intended_detunings_mhz(self._initial_sequence)).max())
        if self._can_compensate_tails:
            self._competing_states = compensation.find_competing_states(
                self._initial_sequence, self._bits
            )
            self._unit_mhz = compensation.estimate_energy_unit_mhz(
                self._initial_sequence, self._competing_states
            )

    def build_sequence(self, parameter_offsets: _ParameterOffsets) -> Sequence | None:
        """Return the sequence at `parameter_offsets`.

        Return None if it exceeds the device's limits or has more mismatched pairs than the initial
        sequence.
        """
        try:
            reencoded_sequence = (
                self._apply_encoding_offsets(parameter_offsets)
                if self._is_reencodable
                else self._initial_sequence
            )
            return reencoded_sequence and self._apply_pulse_offsets(
                reencoded_sequence, parameter_offsets
            )
        except LimitError:
            return None

    def build_tail_free_variant(self, sequence: Sequence) -> Sequence:
        """Return `sequence` with uncompensated detunings, to be simulated without tails.

        The search averages the losses of `sequence` and this variant. Otherwise it could exploit
        the residual tails to favour the best shots.
        """
        uncompensated_detunings_mhz = (
            compensation.estimate_energy_unit_mhz(sequence, self._competing_states)
            * self._target.detunings
        )
        encoding = sequence.require_origin()[1].replace(
            final_detunings_mhz=uncompensated_detunings_mhz.tolist()
        )
        return compensation.replace_encoding(sequence, encoding)

    def _apply_encoding_offsets(self, parameter_offsets: _ParameterOffsets) -> Sequence | None:
        """Return the sequence with rescaled spacing and detunings, and any tail compensation.

        Return None if the increased detunings are infeasible or more pairs are mismatched.
        """
        initial_sequence = self._initial_sequence
        device = self._initial_sequence.device
        scale_mhz = self._options.fixed_energy_scale_mhz
        old_encoding = initial_sequence.require_origin()[1]
        positions_um = np.array(initial_sequence.positions_um)
        interaction_factor = 1.0
        if self.can_reshape_pulses and self._can_move_atoms and not scale_mhz:
            preferred_factor = _WEIGHT_PER_RABI * device.max_rabi_mhz / (self._unit_mhz or math.inf)
            interaction_factor = float(np.clip(preferred_factor, 1.0, _MAX_INTERACTION_FACTOR))
        interaction_factor *= math.exp(parameter_offsets.get("interaction_scale", 0.0))
        if interaction_factor != 1:
            positions_um, interaction_factor = rescale_spacing(
                positions_um, interaction_factor, device
            )
        detuning_factor = (1.0 if scale_mhz else interaction_factor) * math.exp(
            parameter_offsets.get("weight_scale", 0.0)
        )
        final_mhz = detuning_factor * get_intended_detunings_mhz(initial_sequence)
        if self._can_compensate_tails:
            fit_arguments = (
                self._target,
                device.interactions_mhz(positions_um),
                detuning_factor * self._unit_mhz,
            )
            final_mhz = compensation.fit_final_detunings_mhz(
                *fit_arguments, self._competing_states, scale_mhz or math.inf
            )
        if (
            detuning_factor > 1
            and compute_feasible_detuning_fraction(
                final_mhz, device, initial_sequence.duration_us, math.inf
            )
            < 1
        ):
            return None
        new_encoding = old_encoding.replace(
            positions_um=positions_um.tolist(),
            final_detunings_mhz=final_mhz.tolist(),
            start_detunings_mhz=compute_start_detunings(
                final_mhz, max(old_encoding.start_detunings_mhz), device, use_paper_encoding=False
            ).tolist(),
            intended_detunings_mhz=None,
        )
        mismatch_counts = [
            compare_encoding(self._target, encoding, device).mismatch_count
            for encoding in (old_encoding, new_encoding)
        ]
        if mismatch_counts[1] > mismatch_counts[0]:
            return None
        sequence = compensation.replace_encoding(
            initial_sequence, precompensate_crosstalk(device, new_encoding)
        )
        return (
            compensation.record_compensation_source(sequence, compensation.SIMULATED_SHOTS_SOURCE)
            if self._can_compensate_tails
            else sequence
        )

    def _apply_pulse_offsets(
        self, sequence: Sequence, parameter_offsets: _ParameterOffsets
    ) -> Sequence:
        """Return `sequence` with reshaped pulses, corrected for the lab's static global errors."""
        _, encoding, protocol = sequence.require_origin()
        rabi, sweep = np.array(protocol.rabi_mhz), np.array(protocol.sweep)
        rabi_abscissae = compute_greville_abscissae(len(rabi))
        sweep_abscissae = compute_greville_abscissae(len(sweep))
        if _LATE_RAMP_DOWN_KEY in parameter_offsets:
            start_mhz = max(encoding.start_detunings_mhz)
            peak_rabi_mhz = min(sequence.device.max_rabi_mhz, _MAX_RABI_PER_DETUNING * start_mhz)
            shape_abscissae = compute_greville_abscissae(len(_LATE_RAMP_DOWN_RABI))
            rabi = peak_rabi_mhz * np.interp(rabi_abscissae, shape_abscissae, _LATE_RAMP_DOWN_RABI)
            sweep = np.interp(sweep_abscissae, shape_abscissae, _LATE_RAMP_DOWN_SWEEP)
            sweep[sweep < 0] *= max(
                (_START_DETUNING_PER_RABI * peak_rabi_mhz / start_mhz) ** 2, 1.0
            )
        late_weights = np.interp(rabi_abscissae, (0.4, 0.8), (0, 1))
        rabi *= np.exp(
            parameter_offsets.get("early_rabi_scale", 0.0) * (1 - late_weights)
            + parameter_offsets.get("late_rabi_scale", 0.0) * late_weights
        )
        sweep += parameter_offsets.get("early_sweep_offset", 0.0) * np.interp(
            sweep_abscissae, (0, 0.15, 0.5), (0, 1, 0)
        )
        sweep += parameter_offsets.get("late_sweep_offset", 0.0) * np.interp(
            sweep_abscissae, (0.2, 0.5, 1), (0, 1, 0)
        )
        offset_mhz = (
            protocol.detuning_offset_mhz
            + parameter_offsets.get("detuning_offset", 0.0) * rabi.max()
        )
        if (lab := self._options.lab) is not None:
            rabi = rabi / lab.errors.rabi_scale
            offset_mhz = offset_mhz - lab.errors.detuning_offset_mhz
        # A sweep above 1 would overcompensate the tails and favour the states used in the fit.
        return replace_control_points(
            sequence, rabi, sweep.clip(max=max(protocol.sweep)), offset_mhz
        )
