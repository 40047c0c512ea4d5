"""Defaults and validation of the optimiser name and the shot budgets, and a run's `Status`."""

from collections.abc import Callable
from dataclasses import dataclass

from rydctl.common.errors import InputError
from rydctl.corrections.results import Measured
from rydctl.execution.pinning import EnergyKind
from rydctl.execution.settings import LoopOptions

OPTIMIZER_NAMES = ("model", "cmaes", "spsa", "paper", "none")
# Total shots of a run for which neither `budget_shots` nor `budget_s` is set.
DEFAULT_BUDGET_SHOTS = 30_000
# Upper limit of the default final shots. It gives F a standard error of at most about 0.011.
DEFAULT_FINAL_SHOTS = 2000
# A budget that leaves fewer shots for the search is rejected.
LEAST_SEARCH_SHOTS = 200
WHOLE_ATOMS = 16
"""Maximum atom count for tuning on a state vector and for using the model's predicted gain."""
# Default fraction of `budget_shots` for the final shots; trades their precision against the search.
_FINAL_SHOT_FRACTION = 1 / 6


@dataclass(frozen=True)
class Status:
    """The status of a run after its latest batch.

    Attributes:
        phase: "search", "compare", "final" or "done".
        energy, energy_error: E and its standard error in the latest batch with sufficient filling.
        best, best_cost: the best bitstring so far, in the problem's bits, and its cost.
        shots_used, budget_shots: the number of shots acquired, and its limit or None.
        seconds_left: the estimated time until a budget is exhausted, at the average shot rate. An
            early stop shortens it.
        retaken_batches: the number of batches excluded for low filling.
        drifted: whether the results of the initial sequence changed significantly during the run.
        energy_kind: "raw" (the default), "readout-corrected" or "rest pinned".
        probing: whether the latest batch was a probe, which has no E. The default is False.
        fitted_errors: the latest fit of the device's errors. By default, none.
    """

    phase: str
    energy: float | None
    energy_error: float | None
    best: str | None
    best_cost: float | None
    shots_used: int
    budget_shots: int | None
    seconds_left: float | None
    retaken_batches: int
    drifted: bool
    energy_kind: EnergyKind = "raw"
    probing: bool = False
    fitted_errors: dict[str, Measured] | None = None


StatusCallback = Callable[[Status], None]


def resolve_optimizer_name(optimizer: object, objective: str = "energy") -> str:
    """Validate `optimizer` and return its recorded name, "module.Class" for a custom optimiser.

    None selects "model" if `objective` is "energy", and otherwise "cmaes".
    """
    if optimizer is None:
        return "model" if objective == "energy" else "cmaes"
    if isinstance(optimizer, str) and optimizer in OPTIMIZER_NAMES:
        return optimizer
    methods = ("start", "ask", "tell", "recommend")
    if isinstance(optimizer, type) or not all(hasattr(optimizer, name) for name in methods):
        raise InputError(
            f"Unknown optimizer {optimizer!r}. Use one of {', '.join(OPTIMIZER_NAMES)}, or in "
            "Python pass an object with the methods start, ask, tell and recommend."
        )
    return f"{type(optimizer).__module__}.{type(optimizer).__qualname__}"


def resolve_shot_budget(options: LoopOptions) -> LoopOptions:
    """Return the `options` of an unpinned run with the default `budget_shots` applied.

    `budget_shots` stays None for a search that has `budget_s`. Raise `InputError` if the optimiser
    "model" is combined with the objective "cvar". Also raise it if the budget does not cover the
    final shots plus, for a search, `LEAST_SEARCH_SHOTS`.
    """
    name = options.optimizer
    if name == "model" and options.objective == "cvar":
        raise InputError(
            'The optimizer "model" does not support the objective "cvar". Use cmaes, spsa or '
            'paper as the optimizer, or use the objective "energy".'
        )
    shots = options.budget_shots
    final = options.final_shots
    if shots is None and name == "none":
        shots = final or DEFAULT_FINAL_SHOTS
    elif shots is None and options.budget_s is not None:
        return options
    options = options.replace(budget_shots=(shots := shots or DEFAULT_BUDGET_SHOTS))
    if (final or 0) > shots:
        raise InputError(
            f"final_shots ({final}) exceeds budget_shots ({shots}), which includes the final "
            "shots. Increase budget_shots. Alternatively, reduce final_shots."
        )
    if name != "none" and (left := search_shots(options)) < LEAST_SEARCH_SHOTS:
        raise InputError(
            f"A budget of {shots} shots leaves {max(left, 0)} for the search (minimum "
            f"{LEAST_SEARCH_SHOTS}). Increase budget_shots, or use the optimizer none to measure "
            f"the sequence without optimising. The run reserves {closing_shots(options)} shots "
            "for final_shots and the comparison with the initial sequence."
        )
    return options


def compute_final_shot_count(settings: LoopOptions) -> int:
    """Return the number of independent shots that measure the result."""
    if settings.final_shots is not None:
        return settings.final_shots
    if settings.budget_shots is None:
        return DEFAULT_FINAL_SHOTS
    if settings.optimizer == "none":
        return settings.budget_shots
    return min(int(settings.budget_shots * _FINAL_SHOT_FRACTION), DEFAULT_FINAL_SHOTS)


def closing_shots(settings: LoopOptions) -> int:
    """Return the number of shots reserved for the final measurement and the sequence comparison."""
    if settings.optimizer == "none":
        return compute_final_shot_count(settings)
    return compute_final_shot_count(settings) + compute_final_shot_count(
        settings.replace(final_shots=None)
    )


def search_shots(settings: LoopOptions) -> int:
    """Return the shots left for the search, or `DEFAULT_BUDGET_SHOTS` without `budget_shots`."""
    if settings.budget_shots is None:
        return DEFAULT_BUDGET_SHOTS
    return settings.budget_shots - closing_shots(settings)
