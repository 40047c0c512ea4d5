"""Public entry point of a calibration, which journals the shots until the result is saved."""

from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from rydctl.common.arguments import check_count, validate_argument_types
from rydctl.common.errors import InputError, RydctlError
from rydctl.common.files import PathLike, check_writable
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.corrections.calibration import Calibration
from rydctl.corrections.plan import CalibrationPlan
from rydctl.execution.backends import BackendLike, make_setup
from rydctl.execution.records import Record, ShotsRecord
from rydctl.execution.runner import open_runner
from rydctl.sequences.device import load_device
from rydctl.sequences.sequence import Sequence


@validate_argument_types
def calibrate(
    backend: BackendLike,
    *,
    sequence: Sequence | None = None,
    plan: CalibrationPlan | PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    seed: int | None = None,
    max_cost: float | None = None,
    progress: ProgressCallback = discard_progress,
) -> Calibration:
    """Measure the detection errors, Rabi scale, resonance offset, light shifts and C6.

    Args:
        backend: a `Backend`, such as a `Simulator` or a `RemoteBackend`, or a name as for
            `run_sequence`. "sim" simulates an ideal device: that of `sequence`, or else cs60.
        sequence: the `Sequence` at whose atom positions the per-site values are measured. By
            default they are measured at the plan's sites, or else at all of the device's fixed
            traps, or else on a small grid.
        plan: a `CalibrationPlan` or its file. By default, the standard plan.
        out: the output JSON file. Until it is written, all shots are recorded in a journal in the
            same directory. By default nothing is saved.
        overwrite: whether to replace `out` and discard the shots of an unfinished calibration. The
            default is False.
        resume: whether to reuse the shots of an unfinished calibration with the same `out`. The
            default is False.
        seed: the random seed of a simulator. By default the shots differ between calls.
        max_cost: the cost limit on a paid backend, in its currency. By default the user is
            prompted in the terminal.
        progress: a callback that receives the stage name, the completed work and the total work.
            By default no progress is shown.

    Returns:
        The `Calibration`.

    Raises:
        InputError: if the device cannot execute the plan, or if `out` or its journal exists and
            would be overwritten without `overwrite`.
        BackendError: if the device fails. A rejected fit raises a `RydctlError`, whose attribute
            `jobs` lists each executed sequence with its `Shots`.

    Example:
        >>> import rydctl
        >>> lab = rydctl.Simulator(lab="sim/labs/miscalibrated.toml")
        >>> measured = rydctl.calibrate(lab, plan="calibration/quick.toml", seed=1)
        >>> abs(measured.rabi_scale.value - 0.85) < 0.02
        True
    """
    if not isinstance(plan, CalibrationPlan):
        plan = CalibrationPlan() if plan is None else CalibrationPlan.load(plan)
    check_count("seed", seed, 0)
    # Without `seed`, batches get no seed, so that a simulator's own seed applies.
    seeds = (lambda *_: None) if seed is None else _batch_seed
    setup = replace(make_setup(backend, seed=seed, max_cost=max_cost), batch_seed_function=seeds)
    if out is not None:
        check_writable(out, overwrite=overwrite)
    elif resume:
        raise InputError("`resume` requires `out`. Pass the path of the unfinished calibration.")
    kept = None if out is None else _OnDisk(out, overwrite=overwrite, resume=resume)
    record = kept or Record()
    device = sequence.device if sequence else load_device("cs60")
    with kept or nullcontext(), open_runner(setup, device, record) as runner:
        from rydctl.experiments.calibration.measure import Procedure

        procedure = Procedure(runner, plan, sequence, progress)
        runner.confirm_quote(procedure.quote(runner.list_submitted_shot_counts()))
        created = kept.initialize_journal().created if kept else datetime.now(UTC)
        # Without a seed, derive one from the journal ID, so that a resume selects the same probes.
        own = int(record.job_id_prefix.removeprefix("calibration-"), 16) if seed is None else seed
        try:
            calibration = runner.execute_plan(procedure.measure(created, own, record.list_jobs()))
            if out is not None:
                calibration.save(out, overwrite=overwrite)
        except RydctlError as error:
            error.jobs = record.list_jobs()  # type: ignore[attr-defined]
            if kept and not kept.discard_if_empty():
                error.args = (
                    f"{error} The acquired shots are in {kept.journal.path}. --resume (resume=True "
                    "in Python) reuses them, and --overwrite discards them.",
                )
            raise
        if kept:
            kept.journal.path.unlink(missing_ok=True)
    return calibration


def _batch_seed(seed: int, batch: int) -> int:
    """Derive the seed of the batch with index `batch` from the calibration's `seed`."""
    return int(np.random.default_rng(seed).integers(2**31, size=batch + 1)[-1])


class _OnDisk(ShotsRecord):
    """Record of the calibration file `out`, with `overwrite` and `resume` as in `calibrate`.

    After saving, `calibrate` deletes the journal and keeps the ledger.
    """

    def __init__(self, out: PathLike, *, overwrite: bool, resume: bool) -> None:
        super().__init__(out, "rydctl calibrate --resume")
        self._overwrite = overwrite
        self._resume = resume

    def _prepare_journal(self) -> None:
        path = self.journal.path
        if self._resume and self.is_new:
            raise InputError(
                f"Cannot resume: {path} does not exist. Start a new calibration "
                "without --resume, or check --out (`resume` and `out` in Python)."
            )
        if not (self._resume or self.is_new or self._overwrite):
            raise InputError(
                f"{path} contains the shots of an unfinished calibration. Continue with --resume, "
                "or discard them with --overwrite (resume=True or overwrite=True in Python)."
            )
        self.is_new = not self._resume
        super()._prepare_journal()
