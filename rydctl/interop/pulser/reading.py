"""Converts Pulser sequences and results to `Sequence` and `Shots`."""

import json
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pulser
from pulser.backend import Results

from rydctl.common.arrays import Bits
from rydctl.common.bits import parse_bit_rows
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, RydctlWarning, emit_warning
from rydctl.common.messages import format_excerpt
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.interop.conversion import Recording, build_imported_sequence
from rydctl.interop.pulser.device import device_from_pulser
from rydctl.sequences.breakpoints import find_breakpoint_indices
from rydctl.sequences.phase import find_phase_jumps
from rydctl.sequences.sequence import LightShift, Sequence
from rydctl.sequences.shots import Shots

# Bounds the memory used when imported counts are expanded to one row per shot.
_MAX_SHOT_COUNT = 10_000_000


def extract_bits(results: Iterable[Any], labels: tuple[str, ...]) -> Bits:
    """Return the bits of `results`, shaped (shots, atoms), with columns reordered to `labels`."""
    bit_blocks = [np.empty((0, len(labels)), dtype=np.uint8)]
    for result in results:
        result_labels = [str(label) for label in result.atom_order]
        try:
            counts = result.final_bitstrings
        except (RuntimeError, ValueError, AttributeError) as error:
            raise BackendError(
                f"Pulser's result has no bitstrings: {error} Add the BitStrings observable."
            ) from error
        if sorted(result_labels) != sorted(labels):
            raise BackendError(
                "Pulser returned bitstrings that do not match the "
                f"{format_count(len(labels), 'atom')} of the sequence: their atom labels are "
                f"{format_excerpt(result_labels)}, expected {format_excerpt(list(labels))}. "
                "Check that the result belongs to this sequence."
            )
        for bitstring in counts:
            if len(bitstring) != len(labels) or bitstring.strip("01"):
                raise BackendError(
                    "Pulser returned bitstrings that do not match the "
                    f"{format_count(len(labels), 'atom')} of the sequence, such as "
                    f"{format_excerpt(bitstring)}. Check that the backend measures in the "
                    "ground-rydberg basis."
                )
        rows = np.repeat(
            parse_bit_rows(np.array(list(counts), str), len(labels)), list(counts.values()), axis=0
        )
        bit_blocks.append(rows[:, [result_labels.index(label) for label in labels]])
    return np.concatenate(bit_blocks)


def build_shuffled_shots(bits: Bits, shot_count: int, seed: int | None) -> Shots:
    """Shuffle `bits`, shaped (shots, atoms), and truncate or pad it to `shot_count` shots.

    Padding adds shots with all sites empty, and emits a warning. Pulser groups the shots by
    bitstring, so a slice of unshuffled rows would be a biased sample.
    """
    bits = np.random.default_rng(seed).permutation(bits)[:shot_count]
    padding = ((0, shot_count - len(bits)), (0, 0))
    if len(bits) < shot_count:
        emit_warning(
            f"Pulser returned {len(bits):,} of {format_count(shot_count, 'shot')}. "
            "The missing shots are recorded with all sites empty."
        )
    return Shots(
        np.pad(bits, padding, constant_values=1), np.pad(np.ones(bits.shape, dtype=bool), padding)
    )


def read_sequence(data: dict[str, Any]) -> Sequence:
    """Convert Pulser's abstract JSON to a sequence, without output modulation.

    The sequence must use one global Rydberg channel, and may use any number of DMMs. A non-zero Ω
    at an endpoint gets a 1 ns ramp. Device limits are relaxed without a warning where necessary.
    """
    try:
        pulser_sequence = pulser.Sequence.from_abstract_repr(json.dumps(data, allow_nan=False))
        samples = pulser.sampler.sample(pulser_sequence)
    # Pulser propagates the exceptions of jsonschema and of its own constructors.
    except Exception as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".")
        raise InputError(
            f"Pulser cannot load or sample the sequence: {cause}. Pass a built sequence."
        ) from None
    if pulser_sequence.is_register_mappable():
        raise InputError(
            "The register is mappable, so the occupied traps are unknown. In Pulser, save "
            "sequence.build(qubits=...) with the job's mapping, and import that file."
        )
    duration_ns = samples.max_duration
    qubits = pulser_sequence.register.qubits
    drive_waveforms: list[Any] = []
    patterns, envelopes = [], []
    for name, channel_samples in samples.channel_samples.items():
        channel = pulser_sequence.declared_channels[name]
        padded_samples = channel_samples.extend_duration(duration_ns)
        rabi, detuning = (
            np.array(values) / RAD_PER_US_PER_MHZ
            for values in (padded_samples.amp, padded_samples.det)
        )
        if not (rabi.any() or detuning.any()):
            continue
        if isinstance(channel, pulser.channels.DMM):
            weights = channel_samples.detuning_map.get_qubit_weight_map(qubits)
            patterns.append([float(weights[label]) for label in qubits])
            envelopes.append(detuning)
        elif (channel.basis, channel.addressing) != ("ground-rydberg", "Global") or drive_waveforms:
            raise InputError(
                f"Channel {name!r} is not supported (basis {channel.basis}, addressing "
                f"{channel.addressing}). Use only one global Rydberg channel and any DMMs."
            )
        else:
            drive_waveforms = [rabi, detuning]
            phase = _fill_phase_between_pulses(np.array(padded_samples.phase), rabi)
    if not drive_waveforms:
        raise InputError("The sequence must have a pulse on a global Rydberg channel. Add one.")
    # Ω must start and end at 0. Ramps of 1 ns preserve the area of a square pulse.
    padding = (1, 1) if drive_waveforms[0][0] > 0 else (0, 1)
    waveforms = np.pad([*drive_waveforms, *envelopes], ((0, 0), padding), mode="edge")
    phase = np.pad(phase, padding, mode="edge")
    jump_indices = find_phase_jumps(phase).tolist()
    waveforms[0, [0, -1]] = 0.0
    times = np.arange(waveforms.shape[1]) / 1e3
    breakpoint_indices = (
        index
        for waveform in waveforms
        for index in find_breakpoint_indices(times.tolist(), waveform.tolist())
    )
    point_indices = sorted({*breakpoint_indices, *jump_indices})
    shifts = [
        LightShift(pattern=pattern, envelope_mhz=waveform[point_indices].tolist())
        for pattern, waveform in zip(patterns, waveforms[2:], strict=True)
    ]
    # Pulser has validated the sequence, so warnings about rydctl's limit margins are irrelevant.
    with warnings.catch_warnings(action="ignore", category=RydctlWarning):
        return build_imported_sequence(
            device_from_pulser(pulser_sequence.device),
            labels=[str(label) for label in qubits],
            positions_um=[np.array(position).tolist() for position in qubits.values()],
            times_us=times[point_indices].tolist(),
            rabi_mhz=waveforms[0, point_indices].tolist(),
            detuning_mhz=waveforms[1, point_indices].tolist(),
            light_shifts=shifts,
            phase_rad=phase[point_indices].tolist() if jump_indices else None,
        )


def _fill_phase_between_pulses(phase_rad: Any, rabi_mhz: Any) -> Any:
    """Return `phase_rad` with each sample at Ω = 0 set to the phase of the next pulse.

    Samples after the last pulse get the phase of that pulse. If there is no pulse, return zeros.
    """
    if not len(nonzero_indices := np.flatnonzero(rabi_mhz)):
        return 0 * phase_rad
    return phase_rad[
        nonzero_indices[
            np.searchsorted(nonzero_indices, np.arange(len(phase_rad))).clip(
                max=len(nonzero_indices) - 1
            )
        ]
    ]


def read_results(data: dict[str, Any]) -> Recording:
    """Read Pulser's `Results` JSON, or the bitstring counts returned by Pasqal's cloud.

    The `Recording` has no sequence, and its shots are shuffled with a fixed seed.
    """
    atom_order = None
    counts = data.get("counter", {})
    if "atom_order" in data:
        atom_order = tuple(map(str, data["atom_order"]))
        tag = data["tagmap"].get("bitstrings")
        if tag is None or data["times"][tag][-1] != 1:
            raise InputError(
                "The results contain no final bitstrings. Add Pulser's BitStrings observable."
            )
        counts = data["results"][tag][-1]
    for bitstring, count in counts.items():
        if type(count) is not int or count < 0:
            raise InputError(
                "Bitstring counts must be non-negative integers, got "
                f"{format_excerpt(count)} for {format_excerpt(bitstring)}. "
                "Use integer shot counts."
            )
    if not 0 < sum(counts.values()) <= _MAX_SHOT_COUNT:
        raise InputError(
            f"Bitstring counts must have a total from 1 to {_MAX_SHOT_COUNT:,}, "
            f"got {format_excerpt(sum(counts.values()))}. Import results within this range."
        )
    labels = atom_order or tuple(map(str, range(len(next(iter(counts))))))
    bits = extract_bits([Results.from_final_bitstrings(labels, 1, Counter(counts))], labels)
    return Recording(
        None, build_shuffled_shots(bits, len(bits), 0), "Pulser", atom_order=atom_order
    )
