"""Progress callbacks and duration estimates for long operations."""

import time
from collections.abc import Callable

from rydctl.common.terminal import print_notice

ProgressCallback = Callable[[str, float, float], None]
"""Called with the stage name, the completed work and the total work."""


def discard_progress(stage: str, done: float, total: float) -> None:
    """Ignore a progress update. This is the default callback."""


def print_long_duration_estimate(stage: str, duration_s: float) -> bool:
    """Print the estimate `duration_s` if it is at least 60 s; return True if it was printed."""
    if duration_s >= 60:
        duration_text = (
            f"{duration_s / 60:.0f} min" if duration_s < 7200 else f"{duration_s / 3600:,.0f} hours"
        )
        print_notice(f"{stage}: expect up to about {duration_text}.")
    return duration_s >= 60


def add_duration_estimate(progress: ProgressCallback) -> ProgressCallback:
    """Wrap `progress` to print a stage's remaining time once, if it is at least 60 s.

    The time is extrapolated from the measured rate. Stages that start with "Waiting" are skipped.
    """
    baselines: dict[str, tuple[float, float]] = {}
    estimated_stages: set[str] = set()

    def report_progress(stage: str, done: float, total: float) -> None:
        now = time.monotonic()
        # The first work item includes imports and JIT compilation, so timing starts after it.
        start_time, initial_done = baselines.setdefault(stage, (now, done)) if done else (now, 0)
        has_rate = now - start_time > 1 and done > initial_done and not stage.startswith("Waiting")
        if has_rate and stage not in estimated_stages:
            remaining_s = (now - start_time) * (total - done) / (done - initial_done)
            if print_long_duration_estimate(stage, remaining_s):
                estimated_stages.add(stage)
        progress(stage, done, total)

    return report_progress
