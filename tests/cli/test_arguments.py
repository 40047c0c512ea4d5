"""Each flag is passed to the public function, and invalid values are rejected before the call."""

import inspect
import json
import subprocess
import sys

import pytest
import typer

import rydctl
from rydctl.cli.app import app

PROBLEM_ARGUMENTS = "sequences/problems/house.csv --problem mis"
FUNCTION_NAMES_BY_COMMAND = {
    f"solve {PROBLEM_ARGUMENTS}": "solve",
    f"inspect {PROBLEM_ARGUMENTS}": "inspect_file",
    f"compile {PROBLEM_ARGUMENTS} -o out": "compile_problem",
    "simulate seq.json": "simulate",
    "run seq.json": "run_sequence",
    "scan seq.json": "run_scan",
    "optimize seq.json -o out": "optimize",
    "resume out": "resume",
    "calibrate -o out": "calibrate",
    "export seq.json --to slm -o out": "export_sequence",
    "import seq.json -o out": "import_run",
    "sweep plan.toml": "run_sweep",
}
SLOW_IMPORTS = [
    "matplotlib",
    "numba",
    "pulser",
    "qutip",
    "scipy.linalg",
    "scipy.sparse",
    "scipy.special",
]
EXPECTED_ERRORS_BY_COMMAND = {
    "simulate seq.json --engine x": "engine 'x'",
    "simulate seq.json --tolerance 1": "tolerance is 1",
    "simulate seq.json --lab no.toml": "no.toml: There is no such file",
    "simulate no.json": "no.json: There is no such file",
    "inspect no.csv --problem mis": "no.csv: There is no such file",
    f"inspect {PROBLEM_ARGUMENTS} --cutoff -1": "cutoff is -1",
    f"compile {PROBLEM_ARGUMENTS} -o out --device x": "device 'x'",
    f"compile {PROBLEM_ARGUMENTS} -o out --duration-us -1": "duration_us is -1",
    f"compile {PROBLEM_ARGUMENTS} -o out --protocol no.json": "no.json: There is no such file",
    f"solve {PROBLEM_ARGUMENTS} --embedding x": "'--embedding'",
    f"solve {PROBLEM_ARGUMENTS} --problem x": "'--problem'",
    f"solve {PROBLEM_ARGUMENTS} --device x": "device 'x'",
    f"solve {PROBLEM_ARGUMENTS} -o out --backend x": "backend 'x'",
    f"solve {PROBLEM_ARGUMENTS} -o out --optimizer x": "optimizer 'x'",
    f"solve {PROBLEM_ARGUMENTS} -o out --budget-shots -1": "budget_shots is -1",
    "optimize seq.json -o out --optimizer x": "optimizer 'x'",
    "fit nowhere -o lab.toml": "No run found at nowhere",
    "resume nowhere": "nowhere contains no journal.jsonl",
    "scan seq.json --over duration_us=1,2 -o out --shots -1": "shots is -1",
    "sweep no.toml": "no.toml: There is no such file",
    "sweep no.toml --workers 0": "workers is 0",
    "report nowhere": "No run found at nowhere",
    "run seq.json --backend x": "backend 'x'",
    "run seq.json --shots -1": "shots is -1",
    "optimize seq.json -o out --calibration no.json": "no.json: There is no such file",
    "scan no.toml": "no.toml: There is no such file",
    "calibrate -o out --backend x": "backend 'x'",
    "calibrate -o out --plan no.toml": "no.toml: There is no such file",
    "export seq.json --to x -o out": "format 'x'",
    "import no.json -o out": "no.json: There is no such file",
    "serve --lab no.toml": "no.toml: There is no such file",
    "serve --lab aquila --shots-per-second 0": "shots_per_second is 0",
}
RUN_COMMANDS_SCRIPT = """
import contextlib, io, json, sys
from rydctl.cli.app import main
for command in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as stderr:
        try:
            main(command.split())
        except SystemExit as system_exit:
            print(json.dumps([system_exit.code, stderr.getvalue(), list(sys.modules)]))
"""


@pytest.fixture
def saved_sequence(example_directory):
    rydctl.SequenceBuilder().pulse(0.25, rabi_mhz=2).build().save("seq.json")


@pytest.mark.usefixtures("saved_sequence")
@pytest.mark.parametrize(("command", "function_name"), FUNCTION_NAMES_BY_COMMAND.items())
def test_command_forwards_all_flags_to_public_function(
    run_cli, monkeypatch, command, function_name
):
    signature, passed_names = inspect.signature(getattr(rydctl, function_name)), set()

    def record_arguments(*arguments, **keywords):
        passed_names.update(signature.bind(*arguments, **keywords).arguments)
        raise rydctl.InputError("Recorded.")

    monkeypatch.setattr(rydctl, function_name, record_arguments)
    assert "Recorded." in run_cli(*command.split()).stderr
    flag_names = {
        parameter.name
        for parameter in typer.main.get_command(app).commands[command.split()[0]].params
    }
    flag_names.discard("kind")  # It is passed to read_problem, which requires it.
    assert flag_names & signature.parameters.keys() <= passed_names


@pytest.mark.usefixtures("saved_sequence")
def test_commands_reject_invalid_arguments_before_slow_imports():
    command = [sys.executable, "-c", RUN_COMMANDS_SCRIPT, *EXPECTED_ERRORS_BY_COMMAND]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for (invalid_command, expected_text), line in zip(
        EXPECTED_ERRORS_BY_COMMAND.items(), lines, strict=True
    ):
        exit_code, stderr, modules = json.loads(line)
        assert (invalid_command, exit_code, set(SLOW_IMPORTS) & set(modules)) == (
            invalid_command,
            2,
            set(),
        )
        assert expected_text in stderr
