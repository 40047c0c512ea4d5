"""The commands and the live page that monitor run directories: `watch`, `runs` and `compare`."""

import http.client
import os
import shutil
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest
from loop_fakes import SpyBackend

import rydctl

# These flags disable update checks and the resolution of every host except 127.0.0.1.
CHROMIUM_OFFLINE_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def browser_tab():
    if (chromium_path := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium_path, args=CHROMIUM_OFFLINE_FLAGS
        )
        page = browser.new_page()
        page.set_default_timeout(120_000)
        yield page
        browser.close()


def send_request(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    status_and_body = response.status, response.read().decode()
    connection.close()
    return status_and_body


def test_live_page_updates_in_browser_without_affecting_run(
    browser_tab, special_label_sequence, finished_run_directory, tmp_path
):
    resume_event, paused_statuses, page_errors = threading.Event(), [], []

    def block_run(status):
        if status.shots_used >= 1500 and not paused_statuses:
            paused_statuses.append(status)
            resume_event.wait(300)

    options = {"optimizer": "cmaes", "budget_shots": 4000, "seed": 1, "watch": block_run}
    run_thread = threading.Thread(
        target=rydctl.optimize,
        args=(special_label_sequence,),
        kwargs=options | {"out": tmp_path / "run"},
    )
    browser_tab.on("pageerror", lambda error: page_errors.append(error))
    with rydctl.LivePage(tmp_path / "run") as live_page:
        browser_tab.goto(live_page.url)
        assert browser_tab.inner_text("h1").startswith("Waiting for a run")
        run_thread.start()
        try:
            while not paused_statuses and run_thread.is_alive():
                browser_tab.wait_for_timeout(100)
            browser_tab.wait_for_selector(
                f'[data-tile="Shots"] strong:text-is("{paused_statuses[0].shots_used:,}")'
            )
            assert browser_tab.inner_text("h1") == "Searching"
            best_cost_text = browser_tab.inner_text('[data-tile="Best cost so far, raw"] strong')
            assert float(best_cost_text) == pytest.approx(paused_statuses[0].best_cost)
            assert sorted(browser_tab.locator("bdi").all_inner_texts()) == sorted(
                special_label_sequence.labels
            )
            figure_ids = browser_tab.locator("figure:has(svg)").evaluate_all(
                "figures => figures.map(figure => figure.id)"
            )
            assert figure_ids == ["convergence", "filling", "site-excitation", "pair-correlations"]
            assert browser_tab.inner_text('[data-tile="Active"] strong') == "the computer"
            assert browser_tab.is_visible('[data-tile="Remaining time"]')
        except BaseException:
            resume_event.set()
            raise
    try:
        browser_tab.wait_for_selector("#disconnected-warning")
        browser_tab.close()
    finally:
        resume_event.set()
        run_thread.join()
    assert page_errors == []
    watched_run, unwatched_run = (
        rydctl.load_run(run_directory)
        for run_directory in (tmp_path / "run", finished_run_directory)
    )
    assert np.array_equal(watched_run.shots.bits, unwatched_run.shots.bits)


def test_live_page_shows_active_component_then_stopped_state(special_label_sequence, tmp_path):
    views = []

    def fetch_view_and_interrupt(job_number, shots):
        if job_number == 2:
            views.append(send_request(live_page.url, "/view")[1])
            raise KeyboardInterrupt
        return shots

    with rydctl.LivePage(tmp_path) as live_page:
        with pytest.raises(KeyboardInterrupt):
            rydctl.run_sequence(
                special_label_sequence,
                SpyBackend(fetch_view_and_interrupt),
                shots=1000,
                out=tmp_path,
                seed=1,
            )
        views.append(send_request(live_page.url, "/view")[1])
    for running_text in ("<h1>Acquiring the final shots", ">the apparatus<", "Remaining time"):
        assert [running_text in view for view in views] == [True, False]
    assert "<h1>Stopped" in views[1]
    assert not list(tmp_path.glob(".*"))


def test_live_page_rejects_invalid_path_method_host_and_port_and_modifies_no_files(
    finished_run_directory,
):
    def read_modification_times():
        return {path.name: path.stat().st_mtime_ns for path in finished_run_directory.iterdir()}

    initial_times = read_modification_times()
    with rydctl.LivePage(finished_run_directory) as live_page:
        status, body = send_request(live_page.url, "/")
        assert (status, "<h1>Finished</h1>" in body, "&lt;script&gt;" in body) == (200, True, True)
        assert send_request(live_page.url, "/journal.jsonl")[0] == 404
        assert send_request(live_page.url, "/", "POST")[0] == 501
        assert send_request(live_page.url, "/", Host="other.example")[0] == 403
        busy_port = urlsplit(live_page.url).port
        with pytest.raises(rydctl.InputError, match=f"port {busy_port}:"):
            rydctl.LivePage(finished_run_directory, port=busy_port)
    assert read_modification_times() == initial_times


def test_runs_and_compare_commands_and_live_page_summarize_run_directories(
    finished_run_directory, special_label_sequence, run_cli, tmp_path
):
    shutil.copytree(finished_run_directory, tmp_path / "monday/tuned")
    lab = rydctl.Lab(device="cs60", errors={"rabi_scale": 0.9})
    rydctl.run_sequence(special_label_sequence, shots=50, lab=lab, out=tmp_path / "plain", seed=1)
    rydctl.run_scan(
        special_label_sequence, over={"rabi_scale": [0.5, 1]}, shots=3, out=tmp_path / "scan"
    )
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/journal.jsonl").write_text("?")
    rows = run_cli("runs", tmp_path, "--json").json["runs"]
    shots_used = rydctl.load_run(finished_run_directory).result.shots_used
    assert {(row["kind"], row["state"], row["shots_used"]) for row in rows} == {
        (None, "unreadable", None),
        ("run", "finished", shots_used),
        ("run", "finished", 50),
        ("scan", "finished", 6),
    }
    assert {row["drifted"] for row in rows if row["kind"] == "run"} == {False}
    assert "monday" in run_cli("runs", tmp_path).stdout
    compare_command = (
        "compare",
        tmp_path / "plain",
        tmp_path / "monday/tuned",
        "-o",
        tmp_path / "both.html",
    )
    output_lines = [
        " ".join(line.split()) for line in run_cli(*compare_command).stdout.splitlines()
    ]
    assert {f"Shots 50 {shots_used:,}", "Lab file used yes no"} <= set(output_lines)
    assert (tmp_path / "both.html").read_text("utf-8").count("<svg") == 4
    assert "both.html exists" in run_cli(*compare_command).stderr
    rydctl.run_sequence(rydctl.SequenceBuilder().build(), shots=1, out=tmp_path / "other")
    with pytest.warns(rydctl.RydctlWarning, match="different problems"):
        rydctl.compare_runs([tmp_path / "plain", tmp_path / "other"])
    with rydctl.LivePage(tmp_path / "scan") as live_page:
        assert "a scan of rabi_scale" in send_request(live_page.url, "/view")[1]
    with rydctl.LivePage(tmp_path / "broken") as live_page:
        assert "Cannot read the journal" in send_request(live_page.url, "/view")[1]


def test_watch_command_reports_missing_directory(run_cli, tmp_path, monkeypatch):
    def raise_keyboard_interrupt(duration_s):
        raise KeyboardInterrupt

    monkeypatch.setattr("rydctl.cli.runs.time.sleep", raise_keyboard_interrupt)
    assert (
        f"{tmp_path / 'mistyped'} does not exist" in run_cli("watch", tmp_path / "mistyped").stderr
    )
    assert not run_cli("watch", tmp_path).stderr
