"""Fitting of a lab file to the shots of existing runs and scans."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rydctl.common.display import escape_control_characters
from rydctl.common.errors import InputError
from rydctl.common.files import PathLike, check_writable, write_text
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.execution.directories import detect_experiment_type
from rydctl.sequences.device import list_profile_names, load_device
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots, concatenate_shots

if TYPE_CHECKING:
    from rydctl.fitting.labs import LabFit


def fit_lab(
    runs: Iterable[PathLike] | PathLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: ProgressCallback = discard_progress,
) -> "LabFit":  # noqa: UP037
    """Fit the errors and noise of a simulated lab to recorded shots.

    Args:
        runs: Directories of finished or unfinished runs and scans on one device, or the `out` of
            `import_run`. Groups of more than 17 interacting atoms are excluded.
        out: The TOML lab file to write. A PNG plot of measured against predicted values is written
            next to it. By default nothing is written.
        overwrite: Whether to replace those files. Default: False.
        progress: Called with the stage name, the completed work and the total work. Default: no
            progress output.

    Returns:
        A `LabFit`.

    Raises:
        InputError: Before the fit, if `out` lacks the suffix .toml, an output file exists and may
            not be replaced, the runs are from different devices, or they contain no shots to fit.
    """
    if out is not None:
        if Path(out).suffix.lower() != ".toml":
            raise InputError(f"The lab file is TOML, but `out` is {out}. Use the suffix .toml.")
        for path in (Path(out), Path(out).with_suffix(".png")):
            check_writable(path, overwrite=overwrite)
    shots_by_sequence, device_label = _load_recorded_shots(
        [runs] if isinstance(runs, str | os.PathLike) else runs
    )
    from rydctl.fitting.labs import fit_lab_to_shots
    from rydctl.report.calibration_plot import build_fit_figure
    from rydctl.report.style import apply_report_style, save_figure

    fit, result = fit_lab_to_shots(shots_by_sequence, lambda: progress("Fitting", 0, 0))
    if out is not None:
        caption = (
            f"Fitted to {escape_control_characters(device_label)}; "
            f"χ²/dof = {result.chi_square:.2f}."
        )
        write_text(out, _format_lab_file(result, caption), overwrite=overwrite)
        with apply_report_style():
            save_figure(build_fit_figure(fit, caption), Path(out).with_suffix(".png"))
    return result


def _load_recorded_shots(paths: Iterable[PathLike]) -> tuple[dict[Sequence, Shots], str]:
    """Return the shots in `paths`, keyed by the executed sequence, and a label of their device.

    Each key includes the corrections of the experiment's calibration, if it had one. Batches
    flagged for low filling are excluded. Raise `InputError` if there are no shots, or they are from
    several devices.
    """
    from rydctl.execution.run import Run, load_run
    from rydctl.experiments.scan.result import load_scan

    shots_by_sequence: dict[Sequence, list[Shots]] = defaultdict(list)
    device_labels = set()
    # An imported batch has one task-N subdirectory per task.
    directories = (
        directory
        for path in map(Path, paths)
        for directory in sorted(path.glob("task-*")) or [path]
    )
    for directory in {directory.resolve(): directory for directory in directories}.values():
        experiment = (
            load_scan(directory)
            if detect_experiment_type(directory) == "scan"
            else load_run(directory)
        )
        if isinstance(experiment, Run):
            unflagged_indices = np.flatnonzero(~experiment.batches.flagged).tolist()
            batches = [
                (experiment.sequence_of(index), experiment.shots_of(index))
                for index in unflagged_indices
            ]
        else:
            batches = [
                pair
                for pair in zip(experiment.sequences, experiment.shots, strict=True)
                if len(pair[1])
            ]
        calibration = experiment.settings.calibration
        label_prefix = "simulated " if experiment.simulated else ""
        for sequence, shots in batches:
            corrected_sequence = calibration.correct(sequence) if calibration else sequence
            shots_by_sequence[corrected_sequence].append(shots)
            device_labels.add(
                f"{label_prefix}{corrected_sequence.device.name} "
                f"(C6 = {corrected_sequence.device.c6_ghz_um6:.4g} GHz·µm⁶)"
            )
    if not shots_by_sequence:
        raise InputError(
            "There are no shots to fit in `runs`. Pass the directory of a run or a scan."
        )
    if len(device_labels) > 1:
        raise InputError(
            f"The shots are from different devices: {' and '.join(sorted(device_labels))}. "
            "Fit each device separately."
        )
    return {
        sequence: concatenate_shots(shot_batches)
        for sequence, shot_batches in shots_by_sequence.items()
    }, device_labels.pop()


def _format_lab_file(result: LabFit, caption: str) -> str:
    """Return the fitted lab as TOML, with `caption` and the standard errors as comments."""
    lab_data = result.lab.model_dump(mode="json", exclude_defaults=True)
    header_fields = result.lab.model_dump(
        mode="json", include={"format", "version", "device"}, exclude_none=True
    )
    device_name = result.lab.device.name
    if device_name in list_profile_names() and load_device(device_name) == result.lab.device:
        header_fields["device"] = device_name
    lines = [f"# {comment}" for comment in (*caption.splitlines(), *result.remarks)]
    lines += [f"{key} = {_format_toml_value(value)}" for key, value in header_fields.items()]
    tables = [(f"[{key}]", lab_data.get(key, {})) for key in ("errors", "noise", "readout")]
    tables.insert(1, ("[errors.response]", lab_data["errors"].pop("response")))
    for table_header, table in [
        *tables,
        *(("[[sites]]", site) for site in lab_data.get("sites", ())),
    ]:
        lines += ["", table_header]
        for key, value in table.items():
            error_comment = f"  # ± {result.values[key].error:.2g}" if key in result.values else ""
            lines.append(f"{key} = {_format_toml_value(value)}{error_comment}")
    return "\n".join(lines) + "\n"


def _format_toml_value(value: Any) -> str:
    """Return a JSON-compatible `value` as an inline TOML value."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_format_toml_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_format_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
