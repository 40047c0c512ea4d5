"""The append-only ledger of a run's cloud tasks. Its state is derived from its entries alone.

An order is a request to create one task, recorded before it is sent to the provider.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AwareDatetime, Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from rydctl.common.model import Model


class Price(Model):
    """The price per task and per shot, in the provider's currency (US dollars for Braket)."""

    task: NonNegativeFloat = 0.0
    shot: NonNegativeFloat

    def compute_cost(self, task_count: int, shot_count: int) -> float:
        return task_count * self.task + shot_count * self.shot


class OrderEntry(Model):
    """A task submission, written before the request is sent so that a crash cannot lose it.

    Attributes:
        job, job_shots, digest: the id, total shot count and sequence hash of the task's job.
        tag: the token that identifies the task if the provider's response is lost.
        machine: the target device. If None, the order's Pasqal batch carries no tag.
    """

    kind: Literal["ordered"] = "ordered"
    job: str
    job_shots: PositiveInt
    digest: str
    shots: PositiveInt
    tag: str
    at: AwareDatetime
    price: Price | None
    machine: str | None = None


class TaskIdEntry(Model):
    """The provider's id for the task at index `number`, or None if the task was not created."""

    kind: Literal["named"] = "named"
    number: NonNegativeInt
    id: str | None


class TaskEndEntry(Model):
    """The end of the task at index `number`, which returned `shots` shots."""

    kind: Literal["ended"] = "ended"
    number: NonNegativeInt
    shots: NonNegativeInt


class DuplicateTaskEntry(Model):
    """An additional task created by the order at index `number`. Requires ledger version 2."""

    kind: Literal["repeated"] = "repeated"
    number: NonNegativeInt
    id: str


LedgerEntry = Annotated[
    OrderEntry | TaskIdEntry | TaskEndEntry | DuplicateTaskEntry, Field(discriminator="kind")
]


@dataclass
class Task:
    """The current state of one task.

    Attributes:
        shot_count: the number of shots returned if the task has ended, else the number requested.
        state: "unanswered" until the provider confirms or rejects the order, and "repeated" for a
            duplicate.
    """

    index: int
    order: OrderEntry
    shot_count: int
    id: str | None = None
    state: Literal["unanswered", "open", "ended", "not created", "repeated"] = "unanswered"

    @property
    def cost(self) -> float:
        """The cost of the task, or 0 if it was not created or its price is unknown.

        A failed task is assumed to incur the per-task fee.
        """
        price = self.order.price
        return (
            price.compute_cost(1, self.shot_count) if price and self.state != "not created" else 0.0
        )


class Ledger:
    """The tasks of a run, reconstructed from ledger entries.

    `write_entry` persists each new entry. By default the ledger exists only in memory.
    """

    def __init__(
        self,
        entries: Iterable[LedgerEntry] = (),
        write_entry: Callable[[LedgerEntry], None] = lambda entry: None,
        path: str | None = None,
    ) -> None:
        self.tasks: list[Task] = []
        self.path = path
        self._write_entry = write_entry
        for entry in entries:
            self._apply_entry(entry)

    def add_entry(self, entry: LedgerEntry) -> None:
        """Persist `entry` and apply it. An order is applied only after it is persisted."""
        if isinstance(entry, OrderEntry):
            self._write_entry(entry)
            self._apply_entry(entry)
        else:  # Apply first, so that the error message has the task ID even if the write fails.
            self._apply_entry(entry)
            self._write_entry(entry)

    def _apply_entry(self, entry: LedgerEntry) -> None:
        """Update `tasks` in memory according to `entry`."""
        if isinstance(entry, OrderEntry):
            self.tasks.append(Task(len(self.tasks), entry, entry.shots))
            return
        task = self.tasks[entry.number]
        if isinstance(entry, DuplicateTaskEntry):
            order = task.order
            self.tasks.append(Task(len(self.tasks), order, order.shots, entry.id, "repeated"))
        elif isinstance(entry, TaskEndEntry):
            task.state, task.shot_count = "ended", entry.shots
        elif entry.id is None:
            task.state, task.shot_count = "not created", 0
        else:
            task.state, task.id = "open", entry.id

    def get_job_tasks(self, job_id: str) -> list[Task]:
        """Return the tasks of `job_id` that have returned shots or may still do so."""
        candidate_tasks = self.filter_by_state("unanswered", "open", "ended")
        return [task for task in candidate_tasks if task.order.job == job_id and task.shot_count]

    def filter_by_state(self, *states: str) -> list[Task]:
        return [task for task in self.tasks if task.state in states]

    @property
    def cost(self) -> float:
        """The total cost of all tasks, including unfinished and duplicate ones."""
        return sum(task.cost for task in self.tasks)
