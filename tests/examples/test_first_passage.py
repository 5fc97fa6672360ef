import first_passage
import pytest
import torch
from matplotlib import pyplot


@pytest.mark.slow
def test_the_mean_times_are_the_exact_ones(tmp_path):
    """A bias of 1% is allowed. Looking only at the ends of steps would give 5% or more."""
    runs = first_passage.main(paths=40_000, picture=tmp_path / "picture.png")
    pyplot.close("all")
    assert (tmp_path / "picture.png").stat().st_size > 5000
    for angle, run in runs.items():
        exact = first_passage.exact_time(torch.tensor(angle, device="cpu"))
        allowed = 4 * run.sampling_error["time"][-1] + exact / 100
        assert abs(run.mean["time"][-1] - exact) < allowed < 0.035 * exact
        assert run.mean["running"][-1] == 0
