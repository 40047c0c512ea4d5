"""Under random request failures, the ledger matches the billed cost and respects `max_cost`."""

import functools
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import networkx as nx
import pytest
from cloud_fakes import (
    AQUILA,
    FRESNEL,
    FakeBraketCloud,
    FakePasqalCloud,
    build_two_atom_sequence,
    install_fake_cloud,
)
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

import rydctl
from rydctl.execution.ledger_file import load_task_ledger, open_ledger
from rydctl.interop.sdk_backend import SdkBackend

pytest.importorskip("braket")

EXAMPLE_COUNT = int(os.environ.get("FAULT_EXAMPLES", 5))
OPERATIONS = {
    "aquila": ["created", "submit", "search", "poll", "download", "specs"],
    "pasqal": ["created", "submit", "search", "poll", "download", "specs", "batch", "jobs", "link"],
}
OPERATIONS["ovh"] = OPERATIONS["pasqal"]


class SimulatedKill(BaseException):
    """Simulates SIGKILL: everything written after it is raised is discarded."""


def build_failure_strategy(provider):
    """Return a strategy for one attempt's `{operation: (first_index, call_count, error)}`."""
    errors = st.sampled_from(["no response", "kill", 503, 504, 502, 500, 429, 403])
    failures = st.tuples(st.integers(0, 3), st.sampled_from([1, 2, 7, 10**6]), errors)
    operations = st.sampled_from(["created", "created", *OPERATIONS[provider]])
    return st.dictionaries(operations, failures, min_size=1, max_size=3)


@functools.cache
def compile_single_edge(device):
    return rydctl.compile_problem(nx.path_graph(2), "mis", device=device, optimizer="none")


class Experiment:
    """An experiment on one fake provider that is resumed after every interruption."""

    def __init__(self, kind, provider, directory, monkeypatch, affordable_task_count):
        self.kind = kind
        self.directory = directory
        self.output_directory = directory / "record"
        if provider == "aquila":
            self.cloud = FakeBraketCloud(directory / "cloud")
            self.device = AQUILA
            self.max_cost = 0.7 * affordable_task_count
            self.cloud.capabilities["service"]["shotsRange"] = (1, 40)
        else:
            self.cloud = FakePasqalCloud(directory / "cloud", is_ovh=provider == "ovh")
            self.device = rydctl.device_from_pulser(FRESNEL)
            self.max_cost = 0.4 * affordable_task_count
        self.backend_name = install_fake_cloud(self.cloud, monkeypatch)
        self.ledger_path = self.output_directory / (
            "cal.tasks.jsonl" if kind == "calibration" else "tasks.jsonl"
        )
        if kind == "calibration":
            self.max_cost *= 2
        original_run = SdkBackend.run

        def run_and_check_shots(backend, *arguments, **options):
            shots = original_run(backend, *arguments, **options)
            # The first atom is in the Rydberg state only in the shots of foreign tasks.
            assert (backend.location, shots.bits[:, 0].any()) == (self.backend_name, False)
            assert shots.filled.all()
            return shots

        monkeypatch.setattr(SdkBackend, "run", run_and_check_shots)

    def start_or_resume(self):
        directory = self.output_directory
        options = {"out": directory, "max_cost": self.max_cost, "seed": 1}
        sequence = build_two_atom_sequence(self.device)
        has_started = any((directory / name).exists() for name in ("journal.jsonl", "scan.jsonl"))
        if self.kind == "calibration":
            directory.mkdir(exist_ok=True)
            options |= {"out": directory / "cal.json"}
            if not options["out"].exists():
                rydctl.calibrate(
                    self.backend_name, resume=any(directory.glob("*.shots.jsonl")), **options
                )
        elif has_started:
            (rydctl.run_scan if self.kind == "scan" else rydctl.resume)(directory)
        elif self.kind == "run":
            rydctl.run_sequence(sequence, self.backend_name, shots=120, **options)
        elif self.kind == "scan":
            rydctl.run_scan(
                sequence, self.backend_name, over={"rabi_scale": [0.5, 0.7, 1]}, shots=40, **options
            )
        else:
            options |= {"optimizer": "spsa", "budget_shots": 300, "final_shots": 40}
            rydctl.optimize(compile_single_edge(self.device), self.backend_name, **options)

    def run_attempt(self, failures):
        """Run with `failures` injected, and return the stop reason, or None on completion.

        Any exception other than `RydctlError` and `SimulatedKill` fails the test.
        """
        cloud, snapshot_directory = self.cloud, self.directory / "snapshot"

        def simulate_kill():
            if self.output_directory.exists():
                shutil.copytree(self.output_directory, snapshot_directory)
            else:
                snapshot_directory.mkdir()
            return SimulatedKill()

        cloud.call_counts.clear()
        cloud.injected_errors = {}
        for operation, (first_index, call_count, error_kind) in failures.items():
            # A server that has created the task does not respond with 403.
            error_kind = 500 if (operation, error_kind) == ("created", 403) else error_kind
            special_errors = {"kill": simulate_kill, "no response": ConnectionError("reset")}
            cloud.injected_errors[operation] = (
                range(first_index, first_index + call_count),
                special_errors.get(error_kind, error_kind),
            )
        with warnings.catch_warnings(action="ignore", category=rydctl.RydctlWarning):
            try:
                return self.start_or_resume()
            except rydctl.RydctlError as error:
                return str(error)
            except SimulatedKill:
                shutil.rmtree(self.output_directory, ignore_errors=True)
                snapshot_directory.rename(self.output_directory)
                return "killed"

    def check_invariants(self):
        """Compare the ledger with the provider; return the unrecorded task ids and the tasks."""
        cloud, tasks = self.cloud, open_ledger(self.ledger_path).tasks
        assert cloud.compute_billed_cost() <= self.max_cost + 1e-9
        assert (
            cloud.compute_billed_cost()
            <= sum(task.cost for task in tasks) + 1e-9
            <= self.max_cost + 2e-9
        )
        unrecorded_ids = set(cloud.list_client_task_ids()) - {task.id for task in tasks}
        assert len(unrecorded_ids) <= sum(task.state == "unanswered" for task in tasks) <= 1
        assert cloud.downloaded_task_ids <= set(cloud.list_client_task_ids())
        for task in filter(lambda task: task.id, tasks):
            # Until a task has ended, the ledger counts all of its requested shots.
            expected_count = cloud.read_task(task.id)["paid" if task.state == "ended" else "shots"]
            assert (task.shot_count, task.id in cloud.list_client_task_ids()) == (
                expected_count,
                True,
            )
        return unrecorded_ids, tasks

    def resolve_unanswered_order(self):
        """Do the equivalent of `rydctl tasks --found`, since OVHcloud cannot list tasks."""
        unrecorded_ids, tasks = self.check_invariants()
        if any(task.state == "unanswered" for task in tasks):
            load_task_ledger(self.ledger_path, unrecorded_ids.pop() if unrecorded_ids else "none")


@pytest.mark.parametrize("provider", OPERATIONS)
@pytest.mark.parametrize("kind", ["run", "loop", "scan", "calibration"])
def test_ledger_matches_billed_cost_within_max_cost_under_injected_failures(kind, provider):
    @seed(f"{kind} on {provider}")
    @settings(max_examples=EXAMPLE_COUNT, phases=[Phase.generate])
    @given(st.data())
    def check_property(data):
        run_with_injected_failures(kind, provider, data)

    check_property()


def run_with_injected_failures(kind, provider, data):
    with tempfile.TemporaryDirectory() as directory, pytest.MonkeyPatch.context() as monkeypatch:
        affordable_task_count = data.draw(st.sampled_from([3, 5]), label="affordable_task_count")
        experiment = Experiment(kind, provider, Path(directory), monkeypatch, affordable_task_count)
        cloud = experiment.cloud
        cloud.listing_delay_s = data.draw(st.sampled_from([20, 0, 100]), label="listing_delay_s")
        cloud.failing_indices, cloud.partial_task_indices = data.draw(
            st.tuples(*[st.sets(st.integers(0, 7), max_size=1)] * 2)
        )
        cloud.failure_status = data.draw(st.sampled_from(["ERROR", "CANCELED", "TIMED_OUT"]))
        for failures in data.draw(
            st.lists(build_failure_strategy(provider), min_size=1, max_size=3)
        ):
            experiment.run_attempt(failures)
            experiment.check_invariants()
            if provider == "ovh":
                experiment.resolve_unanswered_order()
            if cloud.list_client_task_ids():
                cloud.create_foreign_task(cloud.list_client_task_ids()[-1], "EMU_FREE")
        for _ in range(3):
            stop_reason = experiment.run_attempt({})
            unrecorded_ids, tasks = experiment.check_invariants()
            if stop_reason is None or "resuming submits" not in stop_reason:
                break
        states = {task.state for task in tasks}
        assert cloud.list_client_task_ids(), stop_reason
        assert unrecorded_ids == set(), stop_reason
        assert "unanswered" not in states, stop_reason
        assert stop_reason is None or kind == "calibration" or "max-cost" in stop_reason
        assert stop_reason is not None or "open" not in states
        if "open" not in states:
            assert sum(task.cost for task in tasks) == pytest.approx(cloud.compute_billed_cost())
        if kind in ("run", "loop") and len(
            (run := rydctl.load_run(experiment.output_directory)).shots
        ):
            assert (set(run.batches.backend), run.simulated) == ({experiment.backend_name}, False)
            assert not run.shots.bits[:, 0].any()
