"""Parses the JSON programs and results of Braket, QuEra and bloqade, without their SDKs."""

from dataclasses import replace
from typing import Any

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import BackendError, InputError, emit_warning
from rydctl.common.messages import format_excerpt
from rydctl.common.units import RAD_PER_US_PER_MHZ
from rydctl.interop.conversion import Recording, build_imported_sequence
from rydctl.sequences.breakpoints import find_breakpoint_indices
from rydctl.sequences.device import Device
from rydctl.sequences.phase import find_phase_jumps, sample_phase
from rydctl.sequences.sequence import LightShift, Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

TimeSeriesData = dict[str, Any]
"""A waveform with the keys `times`, in seconds, and `values`, in rad/s."""

LocalDetuningData = tuple[TimeSeriesData, Any]
"""A local detuning waveform and its coefficient for each site."""

# The first status of each tuple denotes a successful shot.
_BRAKET_STATUSES = ("Success", "Partial Success", "Failure")
_QUERA_STATUSES = ("Completed", "MissingPreSequence", "MissingPostSequence", "MissingMeasurement")
# Bounds the memory for an emulator program, which is sampled every nanosecond.
_MAX_DURATION_US = 1000.0


def convert_images_to_shots(images: list[Any], atom_count: int) -> Shots:
    """Convert one (pre-sequence, post-sequence) pair of images per shot to `Shots`.

    Each image has `atom_count` values: 1 where an atom is detected, and 0 elsewhere. None in place
    of a pair denotes a failed shot, which is recorded with all sites empty.
    """
    occupancy = np.zeros((len(images), 2, atom_count), dtype=bool)
    for shot_occupancy, shot in zip(occupancy, images, strict=True):
        if shot is None:
            continue
        if any(np.shape(image) != (atom_count,) or set(image) - {0, 1} for image in shot):
            raise BackendError(
                "Braket returned an invalid shot: each image must have "
                f"{format_count(atom_count, 'value')} of 0 or 1, got {format_excerpt(shot)}. "
                "Check that the result belongs to this program."
            )
        shot_occupancy[:] = shot
    return Shots((~occupancy[:, 1]).astype(np.uint8), occupancy[:, 0])


def read_program(program: dict[str, Any], device: Device) -> Sequence:
    """Convert the JSON of a Braket AHS program to a sequence on its filled sites."""
    register = program["setup"]["ahs_register"]
    terms = program["hamiltonian"]
    driving_fields = terms["drivingFields"]
    local_terms = terms.get("localDetuning", terms.get("shiftingFields"))
    if len(driving_fields) != 1 or len(local_terms or ()) > 1:
        raise InputError(
            "The program must have exactly one driving field and at most one local detuning, got "
            f"{format_count(len(driving_fields), 'driving field')} and "
            f"{format_count(len(local_terms or ()), 'local detuning')}. "
            "Correct `hamiltonian` in the program's JSON."
        )
    drive_waveforms = [
        driving_fields[0][name]["time_series"] for name in ("amplitude", "phase", "detuning")
    ]
    local_detunings = [
        (term["magnitude"]["time_series"], term["magnitude"]["pattern"])
        for term in local_terms or ()
    ]
    return _build_sequence(
        register["sites"],
        np.flatnonzero(register["filling"]),
        drive_waveforms,
        local_detunings,
        device,
    )


def _extract_shot_images(
    status: object, valid_statuses: tuple[str, ...], shot: Any, *image_keys: str
) -> Any:
    """Return the images at `image_keys`, or None if `status` denotes a failed shot."""
    if status not in valid_statuses:
        raise ValueError(
            f"a shot has the unknown status {status!r}; expected one of {', '.join(valid_statuses)}"
        )
    return [shot[key] for key in image_keys] if status == valid_statuses[0] else None


def select_sites(shots: Shots, site_indices: Any) -> Shots:
    """Return `shots` restricted to the columns `site_indices`."""
    return Shots(shots.bits[:, site_indices], shots.filled[:, site_indices])


def _build_sequence(
    sites_m: Any,
    site_indices: Any,
    drive_waveforms: list[TimeSeriesData],
    local_detunings: list[LocalDetuningData],
    device: Device,
) -> Sequence:
    """Build a sequence on the sites at `site_indices`, even if it violates the device limits.

    `drive_waveforms` holds Ω, the phase and δ, in that order. The array is centred on the origin,
    times are rounded to 1 ns, and a non-zero Ω at an endpoint gets a 1 ns ramp.
    """
    rabi, phase, detuning = drive_waveforms
    phases_rad = _parse_floats(phase["values"])
    jump_times_us = _parse_times_us(phase)[find_phase_jumps(phases_rad)]
    waveforms = [rabi, detuning, *(series for series, _ in local_detunings)]
    times = np.unique(np.concatenate([jump_times_us, *map(_parse_times_us, waveforms)]).round(3))
    # Emulators accept square pulses. Ω must be 0 at both endpoints, so add 1 ns ramps.
    is_endpoint_nonzero = _parse_floats(rabi["values"])[[0, -1]] != 0
    times = np.union1d(times, np.round([1e-3, times[-1] - 1e-3], 3)[is_endpoint_nonzero])

    def resample_to_mhz(series: TimeSeriesData) -> Floats:
        values = _parse_floats(series["values"]) / (1e6 * RAD_PER_US_PER_MHZ)
        return np.asarray(np.interp(times, _parse_times_us(series), values))

    positions_um = 1e6 * _parse_floats(sites_m)[site_indices]
    grid_um = device.grid_um or 1e-6
    center_um = grid_um * np.round(
        (positions_um.min(axis=0) + positions_um.max(axis=0)) / 2 / grid_um
    )
    detuning_mhz = resample_to_mhz(detuning)
    shifts = []
    for series, factors in local_detunings:
        envelope, pattern = resample_to_mhz(series), _parse_floats(factors)[site_indices]
        # A light shift requires a pattern in [0, 1] and an envelope of constant sign.
        low, high = min(pattern.min(), 0.0), max(pattern.max(), 1.0)
        detuning_mhz += low * envelope
        envelope, pattern = (high - low) * envelope, (pattern - low) / (high - low)
        positive_offset = np.full(
            len(times), envelope.max() if envelope.min() < 0 < envelope.max() else 0.0
        )
        shifts += [
            LightShift(pattern=pattern.tolist(), envelope_mhz=signed_envelope.tolist())
            for signed_envelope in (envelope - positive_offset, positive_offset)
            if signed_envelope.any()
        ]
    return build_imported_sequence(
        device,
        labels=[str(index) for index in range(len(positions_um))],
        positions_um=(positions_um - center_um).round(9).tolist(),
        times_us=times.tolist(),
        rabi_mhz=[0.0, *resample_to_mhz(rabi)[1:-1].tolist(), 0.0],
        detuning_mhz=detuning_mhz.tolist(),
        light_shifts=shifts,
        phase_rad=sample_phase(_parse_times_us(phase), phases_rad, times).tolist()
        if len(jump_times_us)
        else None,
    )


def _parse_floats(values: Any) -> Floats:
    """Convert Braket's decimals, which may be JSON numbers or strings, to a float array."""
    return np.array(values, dtype=np.float64)


def _parse_times_us(series: TimeSeriesData) -> Floats:
    """Return the times of `series` in µs, checking that they are strictly increasing."""
    times: Floats = (1e6 * _parse_floats(series["times"])).round(9)
    if (np.diff(times) <= 0).any():
        index = int(np.argmax(np.diff(times) <= 0)) + 1
        raise InputError(
            f"Waveform times must be strictly increasing, but times[{index}] = {times[index]:g} µs "
            f"follows {times[index - 1]:g} µs. Check the program."
        )
    return times


def read_batch(batch: dict[str, Any], device: Device) -> dict[int, Recording]:
    """Return a `Recording` for each task of a bloqade batch that has shots, by task number.

    Warn about each task without shots, and raise `InputError` if no task has any.
    """
    tasks = batch["tasks"]
    recordings = {}
    for task_number, wrapped_task in tasks.items() if isinstance(tasks, dict) else tasks:
        task = _unwrap_object(wrapped_task)
        if not (task.get("task_result_ir") or {}).get("shot_outputs"):
            emit_warning(
                f"Task {task_number} has no shots and is skipped. "
                "Fetch the batch and save it again."
            )
            continue
        recording = read_task(task | task.get("task_ir", {}) | task["task_result_ir"], device)
        backend = task.get("backend") or {}
        if is_mock := any("Mock" in name for name in backend):
            emit_warning(
                "This batch is from bloqade's MockBackend. Its shots are random bits. "
                "Do not use them as measurements."
            )
        source = "bloqade MockBackend" if is_mock else str(backend.get("device_arn", "bloqade"))
        is_simulated = is_mock or not task.get("task_id")
        recordings[int(task_number)] = replace(recording, source=source, is_simulated=is_simulated)
    if not recordings:
        raise InputError("No task of this batch has shots. Fetch the batch and save it again.")
    return recordings


def read_task(task: dict[str, Any], device: Device) -> Recording:
    """Return a `Recording` of a Braket, QuEra or bloqade task's program, shots, or both.

    If the array is tiled, each tile contributes one shot per shot of the task.
    """
    source = "QuEra"
    is_simulated = False
    program = task if "hamiltonian" in task else task.get("program")
    images = [
        _extract_shot_images(
            shot["shot_status"], _QUERA_STATUSES, shot, "pre_sequence", "post_sequence"
        )
        for shot in task.get("shot_outputs", ())
    ]
    if "taskMetadata" in task and task.get("measurements"):
        source = str(task["taskMetadata"]["deviceId"])
        image_keys = ("preSequence", "postSequence")
        is_simulated = "/qpu/" not in source
        program = (task.get("additionalMetadata") or {}).get("action")
        for shot in task["measurements"]:
            status = shot["shotMetadata"]["shotStatus"]
            images.append(
                _extract_shot_images(status, _BRAKET_STATUSES, shot.get("shotResult"), *image_keys)
            )
    sequence: Sequence | None
    if "lattice" in task:
        filling = task["lattice"]["filling"]
        sequence = _read_quera_program(task, _group_sites_by_tile(filling, task)[0], device)
    elif program:
        filling = program["setup"]["ahs_register"]["filling"]
        sequence = read_program(program, device)
    elif "emulator_ir" in task:
        emulator_program = _unwrap_object(task["emulator_ir"])
        filling = _unwrap_object(_unwrap_object(emulator_program["register"])["geometry"])[
            "filling"
        ]
        sequence = _read_emulator_program(emulator_program, device)
    elif images:
        sequence = None
        filling = [1] * next((len(shot[0]) for shot in images if shot), 1)
    else:
        raise InputError("The task has no shots and may have failed. Check its status in the file.")
    all_site_shots = convert_images_to_shots(images, len(filling))
    tiles = _group_sites_by_tile(filling, task)
    shots = (
        concatenate_shots([select_sites(all_site_shots, site_indices) for site_indices in tiles])
        if images
        else None
    )
    return Recording(sequence, shots, source, is_simulated, filling=tuple(filling))


def _unwrap_object(wrapped: dict[str, Any]) -> Any:
    """Return the content of a bloqade object, which is serialised as {class name: content}."""
    (content,) = wrapped.values()
    return content


def _group_sites_by_tile(filling: list[int], task: dict[str, Any]) -> list[list[int]]:
    """Return the indices of the filled sites in each tile (copy of the array).

    A task without a `parallel_decoder` has a single tile.
    """
    clusters: dict[tuple[int, ...], list[int]] = {}
    mapping = (task.get("parallel_decoder") or {}).get("mapping", [])
    for site in sorted(mapping, key=lambda site: site["cluster_location_index"]):
        clusters.setdefault(tuple(site["cluster_index"]), []).append(site["global_location_index"])
    tiles = list(clusters.values()) or [list(range(len(filling)))]
    return [[site for site in sites if filling[site]] for sites in tiles]


def _read_quera_program(
    program: dict[str, Any], site_indices: list[int], device: Device
) -> Sequence:
    """Convert a program in QuEra's format to a sequence on the sites at `site_indices`."""
    fields = program["effective_hamiltonian"]["rydberg"]
    field_names = ("rabi_frequency_amplitude", "rabi_frequency_phase", "detuning")
    drive_waveforms = [
        fields[name].get("global") or fields[name]["global_"] for name in field_names
    ]
    local_detuning = fields["detuning"].get("local")
    local_detunings = (
        [(local_detuning, local_detuning["lattice_site_coefficients"])] if local_detuning else []
    )
    return _build_sequence(
        program["lattice"]["sites"], site_indices, drive_waveforms, local_detunings, device
    )


def _read_emulator_program(program: dict[str, Any], device: Device) -> Sequence | None:
    """Convert a program of bloqade's Python emulator, or warn and return None if unsupported.

    Its waveforms are expression trees in µs and rad/µs, which are sampled every nanosecond.
    """
    sites = _unwrap_object(program["register"])["sites"]
    duration_us = float(program["duration"])
    if not 0 < duration_us <= _MAX_DURATION_US:
        raise ValueError(
            f"the duration is {duration_us:g} µs, outside (0, {_MAX_DURATION_US:g}] µs"
        )
    times = np.arange(round(1e3 * duration_us) + 1) / 1e3

    def sample_waveform(waveform: Any) -> Floats:
        return _evaluate_waveform(
            _unwrap_object(waveform)["source"], (times + 1e-9).clip(max=duration_us - 1e-9)
        )[1]

    def build_time_series(values: Floats, si_scale: float = 1e6) -> TimeSeriesData:
        breakpoint_indices = find_breakpoint_indices(times.tolist(), values.tolist())
        return {
            "times": 1e-6 * times[breakpoint_indices],
            "values": si_scale * values[breakpoint_indices].round(6),
        }

    try:
        if set(program["pulses"]) != {"rydberg"}:
            raise NotImplementedError("a hyperfine drive")
        fields = _unwrap_object(program["pulses"]["rydberg"])
        zeros = np.zeros(len(times))
        global_waveforms = {"rabi": zeros, "detuning": zeros}
        phase = zeros
        local_detunings = []
        for name in global_waveforms:
            for term in map(_unwrap_object, fields[name]):
                targets = _unwrap_object(term["operator_data"])["target_atoms"]
                factors = [float(targets.get(str(atom), 0)) for atom in range(len(sites))]
                if name == "rabi" and (np.ptp(factors) or len(fields[name]) > 1):
                    raise NotImplementedError("a site-dependent Rabi drive")
                if np.ptp(factors):
                    local_detunings.append(
                        (build_time_series(sample_waveform(term["amplitude"])), factors)
                    )
                else:
                    global_waveforms[name] = global_waveforms[name] + factors[0] * sample_waveform(
                        term["amplitude"]
                    )
                phase = sample_waveform(term["phase"]) if term.get("phase") else phase
    except NotImplementedError as error:
        emit_warning(f"Only the shots are imported: the program has {error}, which is unsupported.")
        return None
    # This emulator's phase convention has the opposite sign to Braket's.
    phase = np.where(global_waveforms["rabi"] < -1e-6, np.pi, 0.0) - phase
    phase_series = {"times": 1e-6 * times, "values": phase}
    drive_waveforms = [
        build_time_series(np.abs(global_waveforms["rabi"])),
        phase_series,
        build_time_series(global_waveforms["detuning"]),
    ]
    return _build_sequence(
        1e-6 * np.array(sites, float), range(len(sites)), drive_waveforms, local_detunings, device
    )


def _evaluate_waveform(node: dict[str, Any], times_us: Floats) -> tuple[float, Floats]:
    """Return the duration in µs of the bloqade waveform `node`, and its values at `times_us`.

    The value is 0 before the waveform starts and after it ends. Raise `NotImplementedError` for an
    unsupported waveform type.
    """
    ((kind, fields),) = node.items()
    values: Any
    if kind in ("constant", "linear", "poly"):
        duration = _parse_scalar(fields["duration"])
        if kind == "linear":
            values = np.interp(
                times_us,
                [0, duration],
                [_parse_scalar(fields["start"]), _parse_scalar(fields["stop"])],
            )
        else:
            terms = fields["coeffs"] if kind == "poly" else [fields["value"]]
            values = np.polyval([_parse_scalar(term) for term in reversed(terms)], times_us)
    elif kind == "append_waveform":
        duration, values = 0.0, np.zeros(len(times_us))
        for segment in fields["waveforms"]:
            segment_duration, segment_values = _evaluate_waveform(segment, times_us - duration)
            duration, values = duration + segment_duration, values + segment_values
    elif kind == "add_waveform":
        left_duration, left_values = _evaluate_waveform(fields["left"], times_us)
        right_duration, right_values = _evaluate_waveform(fields["right"], times_us)
        duration, values = max(left_duration, right_duration), left_values + right_values
    elif kind in ("scale", "negative_waveform"):
        duration, values = _evaluate_waveform(fields["waveform"], times_us)
        values = values * (_parse_scalar(fields["scalar"]) if kind == "scale" else -1.0)
    elif kind == "slice_waveform":
        interval = _unwrap_object(fields["interval"])
        start = _parse_scalar(interval["start"]) if interval["start"] else 0.0
        full_duration, values = _evaluate_waveform(fields["waveform"], times_us + start)
        duration = (_parse_scalar(interval["stop"]) if interval["stop"] else full_duration) - start
    else:  # For example a Python function, whose definition bloqade does not serialise.
        raise NotImplementedError(f"a waveform of type {kind!r}")
    return duration, np.where((times_us >= 0) & (times_us < duration), values, 0.0)


def _parse_scalar(scalar: dict[str, Any]) -> float:
    return float(_unwrap_object(scalar)["value"])
