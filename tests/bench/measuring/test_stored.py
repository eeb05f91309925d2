import numpy as np
import pytest

from bench.measuring.stored import load_arrays, save_arrays

ODD = {
    "a/b: ü": np.arange(6.0).reshape(2, 3).T,
    "flags": np.array([[True, False, True]]),
    "": np.zeros((3, 0)),
    "f0": np.array(["", "no optimum"], dtype="U300"),
    "scalar": np.array(np.nan),
    "one": np.array([7]),
}


@pytest.mark.parametrize("arrays", [ODD, {f"x{i}": np.full((2, 1), i) for i in range(2000)}])
def test_arrays_come_back_as_they_were_saved(tmp_path, arrays):
    save_arrays(tmp_path / "kept.npz", arrays)
    loaded = load_arrays(tmp_path / "kept.npz")
    assert list(loaded) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[name], array, strict=True)
        assert loaded[name].flags.aligned


def test_a_file_cut_short_or_of_another_layout_counts_as_missing(tmp_path):
    path = tmp_path / "kept.npz"
    save_arrays(path, ODD)
    path.write_bytes(path.read_bytes()[:-40])
    assert load_arrays(path) is None
    np.savez(path, np.ones(2), names=["x"])
    assert load_arrays(path) is None
