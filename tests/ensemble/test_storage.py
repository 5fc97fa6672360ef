import dataclasses
import io
import json
import os
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from ensembles import assert_same, drifting, on_a_line, position, simulate
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, on_sphere

import torchsde_manifold as tm

SAMPLE = Path(__file__).with_name("run_format_1.npz")


def sample_run(**changes):
    """The call that made `SAMPLE`."""
    observables = {"x": position, "y": lambda t, y: y, "up": lambda t, y: y[:, 2] > 0}
    return simulate(**{"observables": observables, "step_error": True, "seed": 7} | changes)


def rewritten(path, header=None, save=np.savez, **changes):
    arrays = dict(np.load(SAMPLE))
    arrays["header"] = np.array(json.dumps(json.loads(arrays["header"].item()) | (header or {})))
    save(path, **{key: value for key, value in (arrays | changes).items() if value is not None})
    return path


def test_a_file_of_the_first_format_still_loads_resumes_and_merges(tmp_path):
    run = tm.Run.load(SAMPLE)
    assert_same(run, sample_run())
    assert {key: run.settings[key] for key in ("method", "dt", "seeds")} == {
        "method": "cmp",
        "dt": 0.05,
        "seeds": [7],
    }
    assert run.settings["options"]["midpoint_iterations"] == 4 and run.settings["version"]
    other = sample_run(seed=8)
    assert tm.Run.merge([run, other]).paths == 600
    # A probe that is renamed would silently be left out of the comparison.
    saved = {key for key in run._record.fingerprint.probes if key[1] != "far"}
    assert saved <= other._record.fingerprint.probes.keys()
    assert_same(
        sample_run(paths=400, checkpoint=rewritten(tmp_path / "copy.npz")), sample_run(paths=400)
    )


def test_numpy_reads_a_saved_run(tmp_path):
    run = sample_run(seed=2**64 - 1)
    run.save(tmp_path / "no suffix")
    with np.load(tmp_path / "no suffix", allow_pickle=False) as file:
        header = json.loads(file["header"].item())
        index = header["observables"].index("y")
        assert np.array_equal(file[f"mean_{index}"], run.mean["y"].numpy())
    assert header["seeds"] == [2**64 - 1] and header["settings"]["version"] == tm.__version__


@given(
    st.lists(
        st.text(st.characters()) | st.sampled_from(["t", "header", "../x", "a\0", "\ud800", "<b>"]),
        min_size=1,
        max_size=3,
        unique=True,
    )
)
def test_any_text_is_a_name(tmp_path, names):
    run = on_a_line(
        None, observables={name: lambda t, y, k=k: y + k for k, name in enumerate(names)}, ts=[0]
    )
    run.save(tmp_path / "run.npz")
    loaded = tm.Run.load(tmp_path / "run.npz")
    assert list(loaded.mean) == names and [x.item() for x in loaded.mean.values()] == list(
        range(len(names))
    )
    assert b"<b>" not in loaded._repr_html_().encode() and repr(loaded).encode()


def test_a_run_made_by_hand_or_by_an_old_pickle_is_saved_but_not_merged(tmp_path):
    run = pickle.loads(pickle.dumps(sample_run()))
    del vars(run)["_record"]
    run.save(tmp_path / "run.npz")
    assert_same(tm.Run.load(tmp_path / "run.npz"), run)
    with pytest.raises(ValueError, match="cannot be merged"):
        tm.Run.merge([run])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    file, run = rewritten(tmp_path / "run.npz"), sample_run(seed=1)
    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*run\.npz"):
        run.save(file)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_saving_follows_a_link_and_refuses_a_folder(tmp_path):
    run, link = tm.Run.load(SAMPLE), tmp_path / "link"
    link.symlink_to(tmp_path / ("x" * 250))
    run.save(link)
    assert link.is_symlink() and tm.Run.load(tmp_path / ("x" * 250)).paths == 300
    with pytest.raises(IsADirectoryError):
        run.save(tmp_path)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_run(tmp_path):
    file = rewritten(tmp_path / "run.npz", mean_0=np.array([MakesAFile(tmp_path / "ran")]))
    with pytest.raises(ValueError, match="pickles"):
        tm.Run.load(file)
    assert not (tmp_path / "ran").exists()


def claims_a_gigabyte(path):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": (2**27,)}
    )
    with zipfile.ZipFile(rewritten(path, ts=None), "a") as archive:
        archive.writestr("ts.npy", stream.getvalue())


BAD_FILES = {
    "empty": (lambda path: path.touch(), "truncated"),
    "truncated": (lambda path: path.write_bytes(SAMPLE.read_bytes()[:-30]), "truncated"),
    "text": (lambda path: path.write_text("t,mean\n0,1\n"), "not a saved run"),
    "other arrays": (lambda path: np.savez(path, x=np.ones(3)), "not a saved run"),
    "other header": (lambda path: np.savez(path, header=np.ones(3)), "not a saved run"),
    "deep header": (lambda path: np.savez(path, header="[" * 10**5), "not a saved run"),
    "torch": (lambda path: torch.save({"x": 1}, path), "not a saved run"),
    "newer": (lambda path: rewritten(path, {"format_version": 2}), "newer.*Upgrade"),
    "newer, with other arrays": (
        lambda path: rewritten(path, {"format_version": 2}, x=np.arange(3)),
        "newer",
    ),
    "compressed": (lambda path: rewritten(path, save=np.savez_compressed), "compressed"),
    "gigabyte": (claims_a_gigabyte, "damaged"),
    "missing array": (lambda path: rewritten(path, step_error_0=None), "damaged"),
    "other shape": (lambda path: rewritten(path, sampling_error_1=np.ones((3, 4))), "damaged"),
    "negative paths": (lambda path: rewritten(path, {"paths": -1}), "damaged"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_named_for_what_it_is(case, tmp_path):
    write, message = BAD_FILES[case]
    write(tmp_path / "run.npz")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"run\.npz' .*{message}"):
            tm.Run.load(tmp_path / "run.npz")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_flipped_byte_never_gives_other_numbers(tmp_path):
    content, expected, refused = SAMPLE.read_bytes(), tm.Run.load(SAMPLE), 0
    for place in np.random.default_rng(0).integers(-3000, 3000, 150):
        damaged = bytearray(content)
        damaged[place] ^= 0x55
        (tmp_path / "run.npz").write_bytes(damaged)
        try:
            assert_same(tm.Run.load(tmp_path / "run.npz"), expected, 0)
        except ValueError as error:
            refused += "run.npz" in str(error)
    assert refused > 75


def test_any_header_gives_a_run_or_a_clear_error(tmp_path):
    run = tm.Run.load(SAMPLE)
    for key in json.loads(np.load(SAMPLE)["header"].item()):
        for value in (None, 10**30, "x", [[]], {}):
            try:
                loaded = tm.Run.load(rewritten(tmp_path / "run.npz", {key: value}))
            except ValueError as error:
                assert "run.npz" in str(error)
            else:
                assert_same(loaded, run)


def test_merged_runs_have_the_statistics_of_all_their_paths(tmp_path):
    observables = {"x": position, "x²": lambda t, y: y[:, 0] ** 2}
    runs = [
        simulate(y0=on_sphere, observables=observables, seed=s, paths=100 * s) for s in (1, 2, 3)
    ]
    tm.Run.merge(runs[:2]).save(tmp_path / "two.npz")
    merged = tm.Run.merge(iter([runs[2], tm.Run.load(tmp_path / "two.npz")]))
    mean, square = (sum(run.mean[name] * run.paths for run in runs) / 600 for name in observables)
    assert_close(merged.mean["x"], mean)
    assert_close(merged.sampling_error["x"], ((square - mean**2) / 599).sqrt())
    assert merged.paths == 600 and merged.settings["seeds"] == [3, 1, 2]
    with pytest.raises(ValueError, match="share noise"):
        tm.Run.merge([merged, simulate(y0=on_sphere, observables=observables, seed=2**64 + 1)])


def test_merged_step_errors_keep_their_signs():
    runs = [sample_run(seed=seed) for seed in (1, 2)]
    corrections = [
        sample_run(seed=s, extrapolate=True).mean["y"] - runs[s - 1].mean["y"] for s in (1, 2)
    ]
    assert (corrections[0] * corrections[1] < 0).any()
    assert_close(tm.Run.merge(runs).step_error["y"], (sum(corrections) / 2).abs())


def test_samplers_outside_torch_merge_if_their_laws_agree():
    def run(seed, centre=0.0, drift=None):
        generator = np.random.default_rng(seed)
        return on_a_line(
            position,
            drift,
            y0=lambda n: torch.tensor(generator.normal(centre, 1, (n, 1))),
            seed=seed,
        )

    assert tm.Run.merge([run(1), run(2)]).paths == 600
    with pytest.raises(ValueError, match="start"):
        tm.Run.merge([run(1), run(2, centre=0.3)])
    with pytest.raises(ValueError, match="equation"):
        tm.Run.merge([run(1), run(2, drift=lambda t, y: -y)])


def test_merge_names_what_is_wrong():
    run = tm.Run.load(SAMPLE)
    with pytest.raises(ValueError, match="Runs 0 and 1 do not match: the equation"):
        tm.Run.merge([run, sample_run(seed=1, **drifting(lambda t, y: 1e-6 * y.flip(1)))])
    with pytest.raises(ValueError, match="at least one"):
        tm.Run.merge([])
    with pytest.raises(TypeError, match=r"Run\.load"):
        tm.Run.merge([SAMPLE])


def test_xarray_and_html():
    pytest.importorskip("xarray")
    run = tm.Run.load(SAMPLE)
    data = run.to_xarray()
    assert data["y"].dims == ("t", "y_dim_0") and data.attrs["paths"] == 300
    assert data["x_step_error"].sel(t=0.25) == run.step_error["x"][-1].item()

    assert dataclasses.replace(run, paths=100).to_xarray().attrs["paths"] == 100  # Unfinished.

    names = ["t", "x", "x_sampling_error", "x_dim_0", "<i>&"]
    means = {name: run.mean["y"] + k for k, name in enumerate(names)}
    clashing = dataclasses.replace(run, mean=means, sampling_error=means, step_error={})
    data = clashing.to_xarray()
    assert len(data) == 10 and np.array_equal(data["t"], run.ts)
    for name, variable in zip(names, ["t_", *names[1:]], strict=True):
        assert np.array_equal(data[variable], means[name])
    assert "<td>&lt;i&gt;&amp;</td>" in clashing._repr_html_()
    assert f"<td>x</td><td>{run.mean['x'][-1]:.6g}</td>" in run._repr_html_()
