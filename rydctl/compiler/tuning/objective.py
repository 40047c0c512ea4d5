"""The tuning objective: the simulated mean energy E and its gradient, under device errors."""

from collections.abc import Iterable, Iterator

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.compiler.encoding.gradient_descent import (
    compute_pair_gradient,
    compute_squared_distances,
)
from rydctl.compiler.tuning.parameters import Controls, Parameterization
from rydctl.sequences.realization import compute_baseline_detuning
from rydctl.sequences.response import Lag, compute_lagged_sample_times
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import (
    Distortion,
    build_device_distortion,
    build_distorted_hamiltonian,
    build_static_distortion,
    sample_distortions,
)
from rydctl.sim.fast_engine import FastEngine
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.lab import Lab
from rydctl.sim.parallel import map_parallel

# Engine tolerance during a search, which needs only the trend of E.
_SEARCH_TOLERANCE = 3e-3
# Tighter, verified engine tolerance for ranking the results of the searches.
_RANKING_TOLERANCE = 3e-4


def compute_normalized_energies(sequence: Sequence) -> Floats:
    """Return the target energy of each atom bitstring, scaled to mean 0 and variance 1.

    The result has shape (2^atoms,).
    """
    energies = sequence.in_atom_order(sequence.require_problem().energy_form().tabulate_values())
    # Rounding gives weights that differ by a common factor an identical optimisation trajectory.
    standardized_energies: Floats = (energies - energies.mean()) / (energies.std() or 1.0)
    return standardized_energies.round(10)


def build_model_distortions(
    sequence: Sequence, lab: Lab | None, draw_count: int, rng: np.random.Generator
) -> list[Distortion]:
    """Return the distortions over which tuning averages E.

    Without `lab`, the only distortion is the device's nominal response. If `lab` has Hamiltonian
    noise and `draw_count` is positive, return that many noise realisations. Otherwise the only
    distortion is the lab's static errors.
    """
    if lab is None:
        positions_um = np.array(sequence.positions_um)
        return [build_device_distortion(sequence.device, positions_um, len(sequence.light_shifts))]
    if draw_count and lab.noise.has_hamiltonian_noise:
        return sample_distortions(lab, sequence, draw_count, rng)
    return [build_static_distortion(lab, sequence)]


def compute_mean_energy(
    sequence: Sequence, energies: Floats, distortions: list[Distortion]
) -> float:
    """Return the expectation of `energies` in the final state, averaged over `distortions`.

    `energies` has one value per atom bitstring. An empty `distortions` means an ideal device.
    """

    def compute_energy(distortion: Distortion) -> float:
        hamiltonian = build_distorted_hamiltonian(sequence, distortion)
        return float(FastEngine(_RANKING_TOLERANCE).compute_probabilities(hamiltonian) @ energies)

    return float(np.mean(map_parallel(compute_energy, distortions or [Distortion()])))


class ModelObjective:
    """The loss of a parameter vector: the mean E over the distortions, plus the penalties."""

    def __init__(
        self,
        parameters: Parameterization,
        normalized_energies: Floats,
        distortions: Iterable[Distortion] = (),
        tolerance: float = _SEARCH_TOLERANCE,
    ) -> None:
        self.parameters = parameters
        initial_controls = parameters.compute_controls(np.zeros(len(parameters.lower_bounds)))
        self._distorted_models = [
            _DistortedModel(
                parameters, normalized_energies, distortion, initial_controls, tolerance
            )
            for distortion in list(distortions) or [Distortion()]
        ]

    def compute_loss(self, vector: Floats) -> float:
        controls = self.parameters.compute_controls(vector)
        energies = map_parallel(
            lambda model: model.compute_energy(controls), self._distorted_models
        )
        return float(np.mean(energies)) + self.parameters.compute_penalty(vector)[0]

    def compute_loss_and_gradient(self, vector: Floats) -> tuple[float, Floats]:
        controls = self.parameters.compute_controls(vector)
        results = map_parallel(
            lambda model: model.compute_energy_and_gradient(controls), self._distorted_models
        )
        loss, gradient = self.parameters.compute_penalty(vector)
        for energy, control_gradient in results:
            loss += energy / len(results)
            gradient += self.parameters.backpropagate_gradient(control_gradient) / len(results)
        return loss, gradient


class _DistortedModel:
    """The simulation under one distortion. Its time steps are fixed, so that E is smooth."""

    def __init__(
        self,
        parameters: Parameterization,
        energies: Floats,
        distortion: Distortion,
        initial_controls: Controls,
        tolerance: float,
    ) -> None:
        self._device = parameters.device
        self._distortion = distortion
        self._energies = energies
        has_pattern = [
            bool(np.ptp(values))
            for values in (
                initial_controls.final_detunings_mhz,
                initial_controls.start_detunings_mhz,
            )
        ]
        transfer_matrices = distortion.compute_transfer_matrices(
            sum(has_pattern), len(initial_controls.final_detunings_mhz)
        )
        channels = iter(enumerate(zip(self._device.channels, transfer_matrices, strict=False)))
        self._channels = [
            next(channels) if needs_channel else None for needs_channel in has_pattern
        ]
        lags = distortion.lags or (Lag(),) * (2 + sum(has_pattern))
        # Sending a light shift early reduces its delay by the same time.
        advances_us = [0.0, 0.0, *parameters.leads_us, 0.0, 0.0]
        lags = tuple(
            lag.compose_with(Lag(0.0, -advance_us))
            for lag, advance_us in zip(lags, advances_us, strict=False)
        )
        requested_times_us = parameters.times_us
        self._times_us = (
            compute_lagged_sample_times(requested_times_us, lags)
            if any(map(any, lags))
            else requested_times_us
        )
        self._response_matrices = [
            lag.build_response_matrix(requested_times_us, self._times_us) for lag in lags
        ]
        self._engine = FastEngine(tolerance).plan_evolution(
            self.build_hamiltonian(initial_controls), verify_accuracy=False
        )

    def _iter_detuning_terms(
        self, controls: Controls
    ) -> Iterator[tuple[int, Floats, Floats, Floats]]:
        """Yield the global and light-shift terms of the final and the start detunings.

        Each item is (term index, time-response matrix, site matrix, values). The index is 0 for the
        final detunings and 1 for the start detunings. The site matrix has shape (atoms, atoms), and
        its product with the values is the term's detuning of each atom.
        """
        for term_index, values in enumerate(
            (controls.final_detunings_mhz, -controls.start_detunings_mhz)
        ):
            scaled_identity = self._distortion.detuning_scale * np.eye(len(values))
            if (channel_entry := self._channels[term_index]) is None:
                yield term_index, self._response_matrices[1], scaled_identity, values
                continue
            channel_index, (channel, transfer) = channel_entry
            global_matrix = 0 * scaled_identity
            baseline_atom_index = np.argmax(values == compute_baseline_detuning(values, channel))
            global_matrix[:, baseline_atom_index] = self._distortion.detuning_scale
            yield term_index, self._response_matrices[1], global_matrix, values
            yield (
                term_index,
                self._response_matrices[2 + channel_index],
                transfer @ (scaled_identity - global_matrix),
                values,
            )

    def build_hamiltonian(self, controls: Controls) -> Hamiltonian:
        """Return the Hamiltonian that `controls` produce under this distortion."""
        distortion = self._distortion
        envelopes = np.maximum(controls.sweep, 0), np.maximum(-controls.sweep, 0)
        site_offsets_mhz = np.broadcast_to(
            distortion.site_offsets_mhz, len(controls.final_detunings_mhz)
        )
        detunings = (
            distortion.detuning_scale * controls.offset_mhz
            + distortion.detuning_offset_mhz
            + site_offsets_mhz
        )
        for term_index, response, site_matrix, values in self._iter_detuning_terms(controls):
            detunings = detunings + np.outer(response @ envelopes[term_index], site_matrix @ values)
        positions_um = controls.positions_um + distortion.displacements_um
        return Hamiltonian(
            self._times_us,
            distortion.rabi_scale * (self._response_matrices[0] @ controls.rabi_mhz),
            detunings,
            distortion.c6_scale * self._device.interactions_mhz(positions_um),
            rabi_gains=distortion.rabi_gains,
        )

    def compute_energy(self, controls: Controls) -> float:
        return float(
            self._engine.compute_probabilities(self.build_hamiltonian(controls)) @ self._energies
        )

    def compute_energy_and_gradient(self, controls: Controls) -> tuple[float, Controls]:
        """Return E and its gradient with respect to each field of `controls`."""
        distortion = self._distortion
        hamiltonian = self.build_hamiltonian(controls)
        energy, gradient = self._engine.compute_energy_and_gradient(hamiltonian, self._energies)
        envelopes = np.maximum(controls.sweep, 0), np.maximum(-controls.sweep, 0)
        envelope_gradients = np.zeros((2, len(controls.sweep)))
        detuning_gradients = np.zeros((2, len(controls.final_detunings_mhz)))
        for term_index, response, site_matrix, values in self._iter_detuning_terms(controls):
            envelope_gradients[term_index] += (
                gradient.detunings @ (site_matrix @ values)
            ) @ response
            detuning_gradients[term_index] += (
                response @ envelopes[term_index] @ gradient.detunings @ site_matrix
            )
        batch = (controls.positions_um + distortion.displacements_um)[None]
        log_squared_distance_gradient = -3 * gradient.interactions * hamiltonian.interactions_mhz
        position_gradient = compute_pair_gradient(
            batch, log_squared_distance_gradient / compute_squared_distances(batch)
        )[0]
        return energy, Controls(
            rabi_mhz=distortion.rabi_scale * gradient.rabi @ self._response_matrices[0],
            sweep=np.where(controls.sweep > 0, envelope_gradients[0], -envelope_gradients[1]),
            offset_mhz=distortion.detuning_scale * float(gradient.detunings.sum()),
            final_detunings_mhz=detuning_gradients[0],
            start_detunings_mhz=-detuning_gradients[1],
            positions_um=position_gradient,
        )
