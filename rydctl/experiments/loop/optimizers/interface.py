"""The optimiser interface of the closed loop, and the search space of pulse parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from rydctl.common.arrays import Bits, Floats
from rydctl.common.errors import InputError, LimitError
from rydctl.common.progress import ProgressCallback, discard_progress
from rydctl.sequences.bounds import MAX_INITIAL_SWEEP, compute_sweep_bounds, replace_control_points
from rydctl.sequences.pulses import Pulses
from rydctl.sequences.realization import require_consistent_protocol
from rydctl.sequences.sequence import Sequence
from rydctl.sequences.shots import Shots

# The three units are chosen so that a unit step in any coordinate changes E by a similar amount.
# Unit of an Ω control point, as a fraction of the initial sequence's peak Ω.
_RABI_UNIT = 0.4
# Unit of a sweep control point, which is dimensionless.
_SWEEP_UNIT = 0.25
# Unit of the detuning offset, as a fraction of the initial sequence's largest detuning.
_OFFSET_UNIT = 0.05
# Maximum change of the detuning offset in either direction, in offset units.
_MAX_OFFSET_STEPS = 8.0
# Fractions of a step, tried in order until the sequence is within the limits.
_BACKTRACKING_FACTORS = (1.0, 0.9, 0.75, 0.5, 0.25, 0.1)


class SearchSpace:
    """The coordinates, bounds and budget that an optimiser receives before its first trial.

    A point has `size` coordinates: the free control points of Ω, those of the sweep, and the global
    detuning offset. The origin is `start`, and a step of 1 is a large change. Coordinates are
    clipped to `lower` and `upper`.

    Args:
        start: the compiled initial `Sequence`.
        budget_shots: the expected number of shots available to the search.
        early_stop: whether the search should end once improvements are within shot noise. The
            default is True.
        progress: a callback to call during long computations. It raises an exception when the time
            budget is exhausted. By default it does nothing.
        check: a function that raises `LimitError` for a sequence that the backend cannot execute.
            By default only the device limits apply.
        paid: whether each job is billed. The default is False.
        earlier_probes: each probe and its `Shots` from before a restart of the optimiser. By
            default, none.
    """

    def __init__(
        self,
        start: Sequence,
        *,
        budget_shots: int,
        early_stop: bool = True,
        progress: ProgressCallback = discard_progress,
        check: Callable[[Sequence], object] | None = None,
        paid: bool = False,
        earlier_probes: Iterable[tuple[Sequence, Shots]] = (),
    ) -> None:
        self.earlier_probes = list(earlier_probes)
        self.start = start
        self.budget_shots = budget_shots
        self.paid = paid
        self.early_stop = early_stop
        self.progress = progress
        self._check = check
        _, encoding, protocol = require_consistent_protocol(start)
        offset = protocol.detuning_offset_mhz
        largest = max(*map(abs, encoding.final_detunings_mhz), *encoding.start_detunings_mhz)
        low, high, _ = compute_sweep_bounds(encoding, start.device, offset)
        top = start.device.max_rabi_mhz
        step = _OFFSET_UNIT * largest
        pinned = (0.0, 0.0, 0.0)
        rabi = (_RABI_UNIT * (max(protocol.rabi_mhz) or top), 0.0, top)
        units, lower, upper = np.array(
            [
                *[pinned, *[rabi] * (len(protocol.rabi_mhz) - 2), pinned],
                (_SWEEP_UNIT, low, MAX_INITIAL_SWEEP),
                *[(_SWEEP_UNIT, low, max(high, 1.0))] * (len(protocol.sweep) - 2),
                pinned,
                (step, offset - _MAX_OFFSET_STEPS * step, offset + _MAX_OFFSET_STEPS * step),
            ]
        ).T
        self._origin = Pulses.from_sequence(start).to_vector()
        self._free = units > 0
        self._units = units[self._free]
        self._rabi_points = len(protocol.rabi_mhz)
        self.size = len(self._units)
        self.lower: Floats = np.minimum(self._point(lower), 0.0)
        self.upper: Floats = np.maximum(self._point(upper), 0.0)

    def sequence(self, point: ArrayLike) -> Sequence:
        """Convert a point to a sequence.

        Args:
            point: an array of `size` coordinates.

        Returns:
            The `Sequence` at `point`, moved towards `start` as far as the device limits require.

        Raises:
            InputError: if `point` has the wrong size or a non-finite coordinate.
        """
        steps = np.asarray(point, dtype=np.float64)
        if steps.shape != (self.size,) or not np.isfinite(steps).all():
            raise InputError(
                f"The optimiser returned the invalid point {steps}; expected {self.size} finite "
                f"numbers. Its shape is {steps.shape}, and the required shape is ({self.size},)."
            )
        # The backend or a calibration's corrections may impose tighter limits than `start.device`.
        for share in _BACKTRACKING_FACTORS if steps.any() else ():
            values = self._origin.copy()
            values[self._free] += share * np.clip(steps, self.lower, self.upper) * self._units
            rabi, sweep = np.split(values[:-1], [self._rabi_points])
            try:
                candidate = replace_control_points(self.start, rabi, sweep, values[-1])
                self.check(candidate)
            except LimitError:
                continue
            return candidate
        return self.start

    def check(self, sequence: Sequence) -> None:
        """Validate a sequence against the limits of the backend.

        Args:
            sequence: the `Sequence` to validate.

        Raises:
            LimitError: if the backend cannot execute it.
        """
        if self._check is not None:
            self._check(sequence)

    def point_of(self, sequence: Sequence) -> Floats:
        """Convert a sequence to a point.

        Args:
            sequence: a `Sequence` with as many control points as `start`.

        Returns:
            Its `size` coordinates.
        """
        return self._point(Pulses.from_sequence(sequence).to_vector())

    def _point(self, values: Floats) -> Floats:
        """Convert pulse parameters to search coordinates, shaped (`size`,).

        `values` is a one-dimensional array in the layout of `Pulses.to_vector`: the Rabi control
        points, the sweep control points, then the detuning offset. Fixed entries are dropped, and
        the others become differences from `start`, divided by their step units.
        """
        return np.asarray((values - self._origin)[self._free] / self._units)


@dataclass(frozen=True, eq=False)
class Trial:
    """An optimiser's request for shots at one point.

    Attributes:
        point: the coordinates in the search space.
        shots: the requested number of shots. A budget or the device's job size limit may reduce it.
        sequence: a sequence to run instead of `point`, on the atoms of the initial sequence. A
            sequence without a problem is a probe, and may use a subset of those atoms. By default
            `point` is used.
    """

    point: Floats
    shots: int
    sequence: Sequence | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The measured result of a trial.

    Attributes:
        sequence: the executed sequence, after the device limits were applied.
        bits: the atoms' bits, with one row per post-selected shot (all sites filled).
        value, error: the objective (lower is better) and its standard error. NaN for a probe.
        shots: all shots, including those with empty sites, which also contribute to `value`.
    """

    sequence: Sequence
    bits: Bits
    value: float
    error: float
    shots: Shots | None = None


@runtime_checkable
class Optimizer(Protocol):
    """Ask-and-tell interface of a closed-loop optimiser. Each `ask` is followed by one `tell`.

    A run resumes by replaying these calls, so all random numbers must come from `rng`.

    An optional method `upcoming()` returns the trial that `ask` would return now, followed by the
    later trials that do not depend on pending results. They are submitted together to a cloud
    backend.
    """

    def start(self, space: SearchSpace, rng: np.random.Generator) -> None:
        """Reset the optimiser to the origin of the search space.

        Args:
            space: the `SearchSpace` of this run.
            rng: the generator to use for all random numbers.
        """
        ...

    def ask(self) -> Trial | None:
        """Returns the next `Trial`, or None to end the search."""
        ...

    def tell(self, evaluation: Evaluation) -> None:
        """Update the optimiser with the result of the last trial.

        Args:
            evaluation: the `Evaluation` of that trial.
        """
        ...

    def recommend(self) -> Floats:
        """Returns the current estimate of the best point, which need not have been evaluated."""
        ...


Script = Generator[Trial, Evaluation]


class Scripted(ABC):
    """Base class of optimisers whose `search` generator yields trials and updates `best`."""

    best: Floats
    _script: Script | None = None

    @abstractmethod
    def search(self, space: SearchSpace, rng: np.random.Generator) -> Script:
        """Yield each `Trial`, receive its `Evaluation`, and keep the best point in `best`."""

    def start(self, space: SearchSpace, rng: np.random.Generator) -> None:
        self.best = np.zeros(space.size)
        self.later: list[Trial] = []
        self._script = self.search(space, rng)
        self._trial = next(self._script, None)

    def ask(self) -> Trial | None:
        return self._trial

    def upcoming(self) -> list[Trial]:
        """Return the current trial and the later trials that do not depend on its result."""
        return [] if self._trial is None else [self._trial, *self.later]

    def together(self, trials: list[Trial]) -> Generator[Trial, Evaluation, list[Evaluation]]:
        """Yield mutually independent `trials`, and return their evaluations."""
        evaluations = []
        for index, trial in enumerate(trials):
            self.later = trials[index + 1 :]
            evaluations.append((yield trial))
        return evaluations

    def tell(self, evaluation: Evaluation) -> None:
        assert self._script is not None
        try:
            self._trial = self._script.send(evaluation)
        except StopIteration:
            self._trial = None

    def recommend(self) -> Floats:
        return self.best

    def close(self) -> None:
        """Close the generator, which stops any computation that it runs in a worker thread."""
        if self._script is not None:
            self._script.close()


def shots_each(space: SearchSpace, evaluations: int, least: int, most: int) -> int:
    """Return the shot budget divided by `evaluations`, clipped to [`least`, `most`]."""
    return min(max(space.budget_shots // evaluations, least), most)
