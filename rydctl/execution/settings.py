"""The validated closed-loop options, and the settings that a journal stores."""

import math
from typing import Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rydctl.common.arguments import check_count
from rydctl.common.model import Model
from rydctl.corrections.calibration import Calibration
from rydctl.sim.lab import Lab


class LoopOptions(Model):
    """The serialisable options of `optimize`. All other code takes their names from here."""

    budget_shots: PositiveInt | None = None
    budget_s: PositiveFloat | None = None
    final_shots: PositiveInt | None = None
    objective: Literal["energy", "cvar"] = "energy"
    cvar_fraction: float = Field(0.25, gt=0, le=1)
    early_stop: bool = True
    optimizer: str

    @model_validator(mode="after")
    def _check_shot_counts(self) -> Self:
        if type(self) is LoopOptions:  # Stored `Settings` must load regardless of size limits.
            check_count("final_shots", self.final_shots)
            # A search with a time budget terminates however large `budget_shots` is.
            if self.budget_s is None or self.optimizer == "none":
                check_count("budget_shots", self.budget_shots)
        return self


class Settings(LoopOptions):
    """The settings required to resume a run.

    `retake` is False for `rydctl run`, which acquires a fixed number of shots.
    """

    backend: str
    keys: str | None = None
    lab: Lab | None = None
    calibration: Calibration | None = None
    retake: bool = True
    seed: NonNegativeInt
    simulated: bool | None = None
    max_cost: NonNegativeFloat | None = None

    def detect_budget_increases(self, previous_settings: Settings) -> dict[str, bool]:
        """Map "shots", "time" and "cost" to whether that budget exceeds its previous value.

        Removing a shot or time budget counts as an increase; removing the cost limit does not.
        """
        return {
            "shots": (self.budget_shots or math.inf) > (previous_settings.budget_shots or math.inf),
            "time": (self.budget_s or math.inf) > (previous_settings.budget_s or math.inf),
            "cost": previous_settings.max_cost is not None
            and (self.max_cost or 0.0) > previous_settings.max_cost,
        }
