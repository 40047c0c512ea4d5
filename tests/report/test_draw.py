"""`Sequence.draw` plots the atoms and the waveforms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import rydctl


@pytest.fixture(autouse=True)
def show_calls(monkeypatch):
    """The current figure at each call of `pyplot.show`, which is patched to open no window."""
    calls = []
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: calls.append(plt.gcf()))
    yield calls
    plt.close("all")


def get_axes(figure, x_label):
    return [axes for axes in figure.axes if axes.get_xlabel() == x_label]


def test_sequence_draw_plots_positions_and_rabi_waveform(untuned_sequence, show_calls):
    assert untuned_sequence.draw() is None
    [figure] = show_calls
    [atom_axes], [pulse_axes] = get_axes(figure, "x (µm)"), get_axes(figure, "time (µs)")
    positions_um = atom_axes.collections[-1].get_offsets().data
    assert positions_um == pytest.approx(np.array(untuned_sequence.positions_um))
    expected_curve = np.column_stack([untuned_sequence.times_us, untuned_sequence.rabi_mhz])
    assert any(np.array_equal(line.get_xydata(), expected_curve) for line in pulse_axes.lines)


def test_draw_without_show_returns_figure_and_writes_file(untuned_sequence, show_calls, tmp_path):
    figure = untuned_sequence.draw(
        draw_register=False, fig_name=tmp_path / "pulses.PNG", show=False
    )
    assert show_calls == get_axes(figure, "x (µm)") == []
    with Image.open(tmp_path / "pulses.PNG") as image:
        assert image.format == "PNG"


def test_draw_plots_phase_of_single_atom_sequence_without_problem():
    builder = rydctl.SequenceBuilder("cs60").pulse(0.25, 1).pulse(0.25, 1, phase_rad=1.5)
    figure = builder.build().draw(show=False)
    [phase_axes] = [axes for axes in figure.axes if axes.get_ylabel() == "phase (rad)"]
    assert max(phase_axes.lines[0].get_ydata()) == 1.5


@pytest.mark.parametrize("file_name", ["sequence.json", "sequence"])
def test_draw_rejects_path_without_image_suffix(untuned_sequence, tmp_path, file_name):
    (tmp_path / file_name).write_text("data", "utf-8")
    with pytest.raises(rydctl.InputError, match=r"fig_name.*\.png"):
        untuned_sequence.draw(fig_name=tmp_path / file_name)
    assert (tmp_path / file_name).read_text("utf-8") == "data"
    assert plt.get_fignums() == []
