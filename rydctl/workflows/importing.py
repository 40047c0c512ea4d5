"""Conversion of other tools' result files into run directories."""

from pathlib import Path
from typing import Any

import numpy as np

from rydctl.common.arguments import validate_argument_types
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike
from rydctl.common.messages import format_excerpt
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.execution.directories import check_directory_unused
from rydctl.execution.entries import SEQUENCE_FILE
from rydctl.execution.run import IMPORTED_BACKEND_SUFFIX
from rydctl.execution.tiling import split_tiled_shots
from rydctl.experiments.loop.optimize import run_sequence
from rydctl.interop.braket.reading import select_sites
from rydctl.interop.conversion import Recording
from rydctl.problems.problem import Problem
from rydctl.report.page import write_report
from rydctl.sequences.backend import Backend
from rydctl.sequences.device import Device, load_device
from rydctl.sequences.phase import sample_phase, wrap_phase
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots
from rydctl.workflows.recordings import read_recordings

# Exports round to the device's resolutions, and Pulser exports also round times to 1 ns, so a
# recorded program matches its sequence only within these tolerances.
_POSITION_TOLERANCE_UM = 0.06  # Per coordinate, after subtracting a common translation.
_WAVEFORM_TOLERANCE_MHZ = 0.01  # For Ω and each atom's detuning.
_PHASE_TOLERANCE_RAD = 1e-3  # After subtracting a constant phase.


@validate_argument_types
def import_run(
    path: PathLike,
    *,
    out: PathLike,
    sequence: Sequence | PathLike | None = None,
    problem: Problem | None = None,
    task: int | None = None,
    device: Device | PathLike = "aquila",
    simulated: bool = False,
    progress: ProgressCallback = discard_progress,
) -> list[Path]:
    """Import another tool's file as a run with a report, using its shots as the final shots.

    Args:
        path: A Braket task result or program, a saved bloqade batch, QuEra's `shot_outputs`, or a
            Pulser sequence or result.
        out: A new output directory. A batch of several tasks gets one subdirectory task-N per task.
        sequence: The executed sequence, as a `Sequence` or a rydctl, Braket or Pulser file. It must
            match the program in `path`, and its problem is used to score the shots. Default: the
            program in `path`.
        problem: The problem used to score the shots. Vertices are matched to atoms by label, or by
            order if the labels differ. Default: the problem of `sequence`, if any.
        task: The index of the task to import from a batch. Default: all tasks.
        device: Provides C6 for a Braket program, and the limits to warn about. Default: aquila.
        simulated: Marks the shots as simulated if the file does not state it. Default: False.
        progress: Called with the stage name, the completed work and the total work. Default: no
            progress output.

    Returns:
        The run directories. For a file without shots, the directory contains only sequence.json and
        a report.

    Raises:
        InputError: Before anything is written, if the file, sequence and problem are inconsistent.
    """
    resolved_device = load_device(device)
    recordings = read_recordings(path, resolved_device)
    if task is not None and task not in recordings:
        raise InputError(f"{path} has no task {task}. Pass one of {sorted(recordings)}.")
    filling: tuple[int, ...] = ()
    if not isinstance(sequence, Sequence | None):
        sequence_recording, *extra_recordings = read_recordings(sequence, resolved_device).values()
        if extra_recordings or sequence_recording.sequence is None:
            content_text = (
                f"{1 + len(extra_recordings)} tasks" if extra_recordings else "only shots"
            )
            raise InputError(
                f"{sequence} does not contain exactly one sequence, but {content_text}. Pass a "
                "file with one sequence."
            )
        sequence = sequence_recording.sequence
        filling = sequence_recording.filling
    selected_recordings = {
        task_index: recording
        for task_index, recording in recordings.items()
        if task in (None, task_index)
    }
    runs_by_directory = {}
    for task_index, recording in selected_recordings.items():
        run_directory = (
            Path(out) / f"task-{task_index}" if len(selected_recordings) > 1 else Path(out)
        )
        check_directory_unused(run_directory, "run")
        executed_sequence, shots = _match_recording_to_sequence(recording, sequence, filling)
        runs_by_directory[run_directory] = (
            recording,
            executed_sequence if problem is None else _attach_problem(executed_sequence, problem),
            shots,
        )
    for completed_count, (run_directory, (recording, executed_sequence, shots)) in enumerate(
        runs_by_directory.items()
    ):
        progress("Importing", completed_count, len(runs_by_directory))
        if shots is None:
            executed_sequence.save(run_directory / SEQUENCE_FILE)
            write_report(run_directory / SEQUENCE_FILE, out=run_directory / "report.html")
            continue
        replay_backend = _ReplayBackend(
            executed_sequence.device,
            shots,
            recording.source + IMPORTED_BACKEND_SUFFIX,
            simulated or recording.is_simulated,
        )
        run_sequence(executed_sequence, replay_backend, shots=len(shots), out=run_directory, seed=0)
        write_report(run_directory)
    return list(runs_by_directory)


class _ReplayBackend(Backend):
    """A backend that returns recorded shots, so that an import is written like any other run."""

    def __init__(self, device: Device, shots: Shots, address: str, simulated: bool) -> None:
        self._device = device
        self._shots = shots
        self._next_shot_index = 0
        self.address = address
        self.simulated = simulated
        self.largest_batch = len(shots)

    @property
    def device(self) -> Device:
        return self._device

    def run(self, sequence: Sequence, shots: int, **_: Any) -> Shots:
        rows = slice(self._next_shot_index, self._next_shot_index + shots)
        self._next_shot_index += shots
        return Shots(self._shots.bits[rows], self._shots.filled[rows])


def _match_recording_to_sequence(
    recording: Recording, provided_sequence: Sequence | None, filling: tuple[int, ...]
) -> tuple[Sequence, Shots | None]:
    """Return the executed sequence and the recorded shots, with columns in its atom order.

    The sequence is `provided_sequence`, or else the recorded one. The shots are None if `recording`
    has none. `filling` marks the occupied sites of the program from which `provided_sequence` was
    read.

    Raises:
        InputError: If there is no sequence, or `provided_sequence` does not match `recording`.
    """
    recorded_sequence = recording.sequence
    shots = recording.shots
    atom_order = recording.atom_order
    if provided_sequence is None:
        if recorded_sequence is None:
            raise InputError(
                "The file contains shots but no sequence. Pass --sequence (`sequence` in Python)."
            )
        return recorded_sequence, shots
    if recorded_sequence is not None:
        _check_sequences_match(recorded_sequence, provided_sequence)
        return provided_sequence, None if shots is None else split_tiled_shots(
            shots, provided_sequence.size
        )
    assert shots is not None
    if shots.bits.shape[1] > provided_sequence.size:  # The program's vacant sites have columns too.
        is_site_used = filling if len(filling) == shots.bits.shape[1] else shots.filled.any(axis=0)
        shots = select_sites(shots, np.flatnonzero(is_site_used))
    if shots.bits.shape[1] != provided_sequence.size or sorted(
        atom_order or provided_sequence.labels
    ) != sorted(provided_sequence.labels):
        label_text = (
            f" The shots have the labels {format_excerpt(list(atom_order))}, and the sequence has "
            f"{format_excerpt(list(provided_sequence.labels))}."
            if atom_order
            else ""
        )
        raise InputError(
            f"The {shots.bits.shape[1]} atoms in the shots do not match the "
            f"{provided_sequence.size} atoms of the sequence, in count or in labels.{label_text} "
            "Pass the sequence that was executed."
        )
    column_indices = [
        (atom_order or provided_sequence.labels).index(label) for label in provided_sequence.labels
    ]
    return provided_sequence, Shots(shots.bits[:, column_indices], shots.filled[:, column_indices])


def _check_sequences_match(recorded_sequence: Sequence, provided_sequence: Sequence) -> None:
    """Raise `InputError` unless the sequences match up to translation, tiling and global phase."""
    mismatch = None
    recorded_positions_um = np.array(recorded_sequence.positions_um)
    positions_shape = np.shape(provided_sequence.positions_um)
    if recorded_sequence.size % provided_sequence.size:
        mismatch = (
            f"it has {format_count(recorded_sequence.size, 'atom')}, and the sequence has "
            f"{provided_sequence.size}"
        )
    elif recorded_positions_um.shape[1] != positions_shape[1]:
        mismatch = (
            f"its positions have {recorded_positions_um.shape[1]} coordinates, and those of the "
            f"sequence have {positions_shape[1]}"
        )
    elif (
        max_deviation_um := np.ptp(
            recorded_positions_um.reshape(-1, *positions_shape) - provided_sequence.positions_um,
            axis=1,
        ).max()
    ) > _POSITION_TOLERANCE_UM:
        mismatch = (
            f"its atom positions or their order differ, by up to {max_deviation_um:.3g} µm "
            f"(limit {_POSITION_TOLERANCE_UM:g} µm)"
        )
    else:
        # Pulser's last sample is a nanosecond before the end.
        times_us = np.union1d(recorded_sequence.times_us, provided_sequence.times_us)
        times_us = times_us[times_us < times_us[-1] - 1e-6]
        recorded_waveforms, provided_waveforms = (
            np.array([np.interp(times_us, sequence.times_us, waveform) for waveform in waveforms])
            for sequence, copy_count in (
                (recorded_sequence, 1),
                (provided_sequence, recorded_sequence.size // provided_sequence.size),
            )
            for waveforms in [
                [sequence.rabi_mhz, *np.tile(sequence.atom_detunings_mhz(), copy_count).T]
            ]
        )
        if np.abs(recorded_waveforms - provided_waveforms).max() > _WAVEFORM_TOLERANCE_MHZ:
            mismatch = (
                "its pulses differ by up to "
                f"{np.abs(recorded_waveforms - provided_waveforms).max():.3g} MHz "
                f"(limit {_WAVEFORM_TOLERANCE_MHZ:g} MHz)"
            )
        elif len(
            driven_times_us := times_us[
                np.minimum(recorded_waveforms[0], provided_waveforms[0]) > _WAVEFORM_TOLERANCE_MHZ
            ]
        ):
            phase_differences_rad = np.subtract(
                *(
                    sample_phase(sequence.times_us, sequence.phase_rad, driven_times_us)
                    for sequence in (recorded_sequence, provided_sequence)
                )
            )
            if (
                max_difference_rad := np.abs(
                    wrap_phase(phase_differences_rad - phase_differences_rad[0])
                ).max()
            ) > _PHASE_TOLERANCE_RAD:
                mismatch = (
                    f"its phases differ by up to {max_difference_rad:.3g} rad "
                    f"(limit {_PHASE_TOLERANCE_RAD:g} rad)"
                )
    if mismatch:
        raise InputError(
            f"The file's program does not match the sequence: {mismatch}. Pass the sequence that "
            "was executed, or only its problem."
        )


def _attach_problem(sequence: Sequence, problem: Problem) -> Sequence:
    """Return a copy of `sequence` with `problem` attached.

    If both have the same labels, vertices are matched to atoms by label. Otherwise they are matched
    by index, and the atoms take the problem's labels. Raise `InputError` if `sequence` already has
    a problem, or differs from `problem` in size.
    """
    if sequence.problem is not None:
        raise InputError(
            "The sequence already has a problem. Omit the `problem` argument "
            "(--graph and --problem on the command line)."
        )
    if problem.size != sequence.size:
        raise InputError(
            f"The problem has {format_count(problem.size, 'vertex', 'vertices')}, but the array "
            f"has {format_count(sequence.size, 'atom')}. Pass a problem with one vertex per atom."
        )
    if set(problem.labels) == set(sequence.labels):
        atom_indices = [sequence.labels.index(label) for label in problem.labels]
        problem = problem.replace(
            labels=sequence.labels,
            vertex_weights=[problem.vertex_weights[vertex] for vertex in np.argsort(atom_indices)],
            edges=[
                (*sorted((atom_indices[j], atom_indices[k])), weight)
                for j, k, weight in problem.edges
            ],
            coordinates=None,
        )
    return sequence.replace(labels=problem.labels, problem=problem)
