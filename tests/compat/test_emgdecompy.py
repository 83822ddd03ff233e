import numpy as np
import pytest
from scipy import signal

from emgxr import EmgError, EmgWarning
from emgxr.compat import emgdecompy
from tests.signals import noise
from tests.steps.test_whitening import close, mixed, plain_extension, plain_whitening


def test_extension_may_be_longer_than_the_signal():
    extended = emgdecompy.extend_input_by_R(x=np.array([1, 2, 3]), R=5)
    assert extended.tolist() == [[1, 2, 3], [0, 1, 2], [0, 0, 1], *[[0, 0, 0]] * 3]


@pytest.mark.parametrize("r", [0, 3])
def test_extension_is_a_new_array_with_each_channels_lags_together(r):
    x = mixed()
    extended = emgdecompy.extend_all_channels(x_mat=x, R=r)
    close(extended, plain_extension(x, r))
    assert extended.flags.writeable and not np.shares_memory(extended, x)


@pytest.mark.parametrize("shape", [(500,), (3, 500), (2,)])
def test_the_band_pass_is_causal(shape):
    x = noise(*shape) + 4
    sos = signal.butter(6, [10, 900], "band", fs=2048, output="sos")
    close(emgdecompy.butter_bandpass_filter(x), signal.sosfilt(sos, x))


@pytest.mark.parametrize("r", [0, 2, 16])
def test_whitening_equals_plain_numpy_and_leaves_its_input(r):
    x = plain_extension(mixed(size=7000) + 1, r)
    before = x.copy()
    close(emgdecompy.preprocessing.whiten(x), plain_whitening(before))
    close(x, before)


@pytest.mark.parametrize("r", [0, 7])
def test_a_long_array_is_whitened_in_parts_that_join(r, monkeypatch):
    monkeypatch.setattr("emgxr.kernels.whitening._TILE", 1000)
    x = mixed()
    x[1, 245:255] = np.nan
    x = plain_extension(x, r)
    close(emgdecompy.whiten(x), plain_whitening(x))


def test_rows_that_only_begin_like_lags_are_whitened_as_they_are():
    x = plain_extension(mixed(), 7)
    x[20, 400] += 1
    close(emgdecompy.whiten(np.asfortranarray(x)), plain_whitening(x))


@pytest.mark.parametrize(("size", "smaller"), [(3, 1), (5, 3), (7, 3), (9, 5)])
def test_an_odd_number_of_eigenvalues_is_halved_as_emgdecompy_halves_it(size, smaller):
    variances = np.arange(1.0, size + 1)
    waves = np.sqrt(2) * np.sin(2 * np.pi * np.outer(variances, np.arange(64)) / 64)
    white = emgdecompy.whiten(np.sqrt(variances)[:, None] * waves)
    close(white.var(1), variances / np.maximum(variances, variances[:smaller].mean()))


def test_a_singular_covariance_gives_finite_values_and_a_warning():
    with pytest.warns(EmgWarning, match="singular"):
        white = emgdecompy.whiten(np.array([[1, 2, 3, 4], [5, 6, 7, 8]]))
    close(white, np.tile(np.array([3, 4, 5, 6]) / np.sqrt(2.5), (2, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: emgdecompy.whiten(np.ones(5)), "channels × time"),
        (lambda: emgdecompy.whiten(np.full((2, 5), np.nan)), "0 columns"),
        (lambda: emgdecompy.extend_input_by_R(np.ones(5), -1), "R=-1"),
        (lambda: emgdecompy.center_matrix(np.empty((2, 2), object)), "flatten_signal"),
        (lambda: emgdecompy.butter_bandpass_filter(np.ones(5), fs=1000), "highcut=900"),
        (lambda: emgdecompy.butter_bandpass_filter(np.ones(5), 500, 20), "not below"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(EmgError, match=message):
        call()
