"""Precompensation of nominal or measured errors, so that the atoms get the intended Hamiltonian.

It depends only on the weights and the errors, and uses no solution and no simulation.
"""

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.sequences.bounds import project_protocol
from rydctl.sequences.device import ChannelLimits, Device
from rydctl.sequences.encoding import Encoding
from rydctl.sequences.protocol import Protocol
from rydctl.sequences.realization import compute_sweep_duration_us, realize_sequence
from rydctl.sequences.response import Lag
from rydctl.sequences.sequence import Sequence
from rydctl.sim.distortion import Distortion


def get_intended_detunings_mhz(sequence: Sequence) -> Floats:
    """Return each atom's detuning at the end of the drive, before any precompensation."""
    if (encoding := sequence.encoding) is not None:
        return np.array(encoding.intended_detunings_mhz or encoding.final_detunings_mhz)
    drive_end_index = int(np.flatnonzero(sequence.rabi_mhz).max(initial=0)) + 1
    return np.asarray(sequence.atom_detunings_mhz()[drive_end_index])


def compute_field_errors_mhz(sequence: Sequence, displacements_um: Floats) -> Floats:
    """Return the detuning that restores each atom's local field after `displacements_um`.

    This is half of the first-order change in the atom's total interaction. `displacements_um` has
    shape (..., atoms, axes), and the result (..., atoms). Blockaded pairs are excluded if
    `sequence` has an independent-set problem or no problem, because a blockade does not depend on
    its exact strength.
    """
    positions_um = np.array(sequence.positions_um)
    interactions_mhz = sequence.interactions_mhz()
    if sequence.problem is None or sequence.problem.kind == "mis":
        interactions_mhz = np.where(
            interactions_mhz < get_intended_detunings_mhz(sequence).max(), interactions_mhz, 0.0
        )
    separations_um = positions_um[:, None] - positions_um
    gradients = (
        -3
        * interactions_mhz[..., None]
        * separations_um
        / ((separations_um**2).sum(axis=2, keepdims=True) + 1e-12)
    )
    self_terms_mhz = (gradients.sum(axis=1) * displacements_um).sum(axis=-1)
    return np.asarray(
        self_terms_mhz - np.tensordot(displacements_um, gradients, ((-2, -1), (1, 2)))
    )


def invert_pattern_transfer(target_values: Floats, transfer: Floats, sign: int) -> Floats:
    """Return the values to request so that the atoms receive `target_values` after `transfer`.

    `target_values` and the result have shape (atoms,). `transfer` has shape (atoms, atoms) and acts
    only on the light-shift pattern, whose channel has the sign `sign`. A pattern cannot be
    negative, so the global detuning is chosen to make the smallest pattern entry 0.
    """
    right_hand_sides = np.column_stack([sign * target_values, np.ones(len(target_values))])
    target_solution, uniform_solution = np.linalg.solve(transfer, right_hand_sides).T
    global_offset = (target_solution / uniform_solution).min()
    return np.asarray(sign * (global_offset + target_solution - global_offset * uniform_solution))


def _precompensate_encoding(
    encoding: Encoding, target_detunings_mhz: Floats, transfer: Floats, channel: ChannelLimits
) -> Encoding:
    """Return `encoding` with final detunings that `transfer` maps to `target_detunings_mhz`.

    The previous final detunings become `intended_detunings_mhz`, unless that is already set.
    """
    intended_detunings_mhz = encoding.intended_detunings_mhz or encoding.final_detunings_mhz
    requested_detunings_mhz = (
        invert_pattern_transfer(target_detunings_mhz, transfer, channel.sign).round(9).tolist()
    )
    return encoding.replace(
        final_detunings_mhz=requested_detunings_mhz, intended_detunings_mhz=intended_detunings_mhz
    )


def precompensate_crosstalk(device: Device, encoding: Encoding) -> Encoding:
    """Return `encoding` precompensated for the nominal light-shift crosstalk of `device`.

    It is returned unchanged if the device has no crosstalk or the final detunings are uniform.
    """
    target_detunings_mhz = np.array(encoding.final_detunings_mhz)
    response = device.response
    if response is None or not response.crosstalk or not np.ptp(target_detunings_mhz):
        return encoding
    transfer = np.eye(len(target_detunings_mhz)) + response.compute_crosstalk_matrix(
        np.array(encoding.positions_um)
    )
    return _precompensate_encoding(encoding, target_detunings_mhz, transfer, device.channels[0])


def precompensate_lags(device: Device, protocol: Protocol) -> Protocol:
    """Return `protocol` with `light_shift_leads_us` set to compensate the lags of `device`."""
    lags = device.response.compute_lags(len(device.channels)) if device.response else None
    return protocol.replace(light_shift_leads_us=compute_time_advances_us(lags))


def compute_time_advances_us(lags: tuple[Lag, ...] | None) -> tuple[float, ...]:
    """Return the time advance that synchronises each light shift with the global detuning.

    `lags` is ordered as Ω, δ, then the light-shift channels. Return () if all advances are 0.
    """
    advances_us = (
        tuple(round(lag.total_us - lags[1].total_us, 4) for lag in lags[2:]) if lags else ()
    )
    return advances_us if any(advances_us) else ()


def precompensate_sequence(sequence: Sequence, distortion: Distortion) -> Sequence:
    """Return a sequence that produces the intended Hamiltonian of `sequence` under `distortion`.

    A C6 error is compensated by scaling the entire Hamiltonian, which keeps its eigenstates.

    Raises:
        LimitError: If the result exceeds the device limits.
    """
    problem, encoding, protocol = sequence.require_origin()
    device = sequence.device
    c6_scale = distortion.c6_scale
    displacements_um = np.broadcast_to(distortion.displacements_um, np.shape(sequence.positions_um))
    target_detunings_mhz = c6_scale * get_intended_detunings_mhz(
        sequence
    ) + compute_field_errors_mhz(sequence, displacements_um)
    target_detunings_mhz -= distortion.site_offsets_mhz
    if np.ptp(encoding.final_detunings_mhz):
        transfer = distortion.compute_transfer_matrices(len(sequence.light_shifts), sequence.size)[
            0
        ]
        encoding = _precompensate_encoding(
            encoding, target_detunings_mhz, transfer, device.channels[0]
        )
    else:  # Without a light-shift pattern, all atoms have the same detuning.
        intended_detunings_mhz = get_intended_detunings_mhz(sequence).tolist()
        uniform_detunings_mhz = [target_detunings_mhz.mean()] * sequence.size
        encoding = encoding.replace(
            final_detunings_mhz=uniform_detunings_mhz, intended_detunings_mhz=intended_detunings_mhz
        )
    sweep_duration_us = compute_sweep_duration_us(sequence.duration_us, encoding, device)
    template_protocol = protocol.replace(
        duration_us=min(protocol.duration_us, sweep_duration_us),
        light_shift_leads_us=compute_time_advances_us(distortion.lags),
    )
    rabi_mhz = np.array(protocol.rabi_mhz) * c6_scale / distortion.rabi_scale
    protocol = project_protocol(
        rabi_mhz,
        template_protocol.sweep,
        -distortion.detuning_offset_mhz,
        template_protocol,
        encoding,
        device,
    )
    return realize_sequence(problem, encoding, protocol, device, sequence.compiled_with)
