import matplotlib as mpl
import numpy as np
import pytest

import gputdi
from gputdi import plots
from gputdi.model import Monochromatic


@pytest.mark.parametrize("draw", [plots.spectra_plot, plots.sensitivity_plot])
def test_the_curves_of_data_and_theory_lie_on_each_other(two_days, draw):
    settings = dict(mpl.rcParams)
    figure = draw([gputdi.process(two_days, "X2", clock) for clock in (False, True)], "X2")
    curves = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    for stage in ("before subtraction", "after subtraction"):
        ratio = curves[f"Data, {stage}"] / curves[f"Theory, {stage}"]
        assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert curves["Data, before subtraction"][30] > 10 * curves["Data, after subtraction"][30]
    assert dict(mpl.rcParams) == settings


def test_device_arrays_and_odd_names_can_be_drawn(cupy, tmp_path):
    tdi = gputdi.process(gputdi.simulate(1000).to("cuda"), {r"$\nonsense{": "X2"})
    plots.spectra_plot(tdi).savefig(tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_snr_curves_pass_through_the_papers_values():
    before, after = plots.uncertainties_plot("U16_3", Monochromatic()).axes[3].lines
    snr = [np.interp(1e-3, *line.get_data()) for line in (before, after)]
    assert snr == pytest.approx([0.48, 17.0], rel=0.02)


def test_the_diagram_has_an_arrow_for_each_link_and_light_goes_forwards():
    arrows = [a for a in plots.space_time_diagram("U16_3").axes[0].texts if not a.get_text()]
    assert [arrow.xy[1] - arrow.xyann[1] for arrow in arrows] == [1] * 16
    assert sum(arrow.arrowprops["linestyle"] == "--" for arrow in arrows) == 6
