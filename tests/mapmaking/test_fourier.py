"""Our transforms against those of NumPy and SciPy."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stripeless._kernels.butterflies import as_rows
from stripeless._kernels.cosine import cosines_of, stream_of
from stripeless._kernels.fft import RealFFT, has_real_fft, smooth_length
from stripeless._kernels.many_transforms import ManyTransforms

seeded = settings(derandomize=True, max_examples=40, deadline=None)
samples = st.integers(1, 50_000)
products = st.builds(int.__mul__, st.integers(16, 300), st.integers(16, 300))
lengths = st.one_of(samples.map(smooth_length), products.filter(has_real_fft))


@seeded
@given(st.integers(1, 10**8))
def test_a_smooth_length_is_close(samples):
    length = smooth_length(samples)
    assert length % 16 == 0
    assert samples <= length <= 1.12 * samples + 32
    assert 30**40 % length == 0


@seeded
@given(lengths)
@example(597_000)
@example(600_000)
def test_forward_equals_numpy_and_backward_undoes_it(length):
    fft = RealFFT(length)
    stream = np.random.default_rng(length).normal(size=fft.length).astype(np.float32)
    fft.time[:] = stream
    fft.forward(fft.freq)
    wanted = as_rows(np.fft.fft(stream.astype(float))[fft.index()])
    used = np.tile(fft.copies > 0, 2)
    np.testing.assert_allclose(fft.freq * used, wanted * used, atol=2e-6 * fft.length**0.5)
    fft.backward()
    np.testing.assert_allclose(fft.time / fft.length, stream, atol=4e-6)


@seeded
@given(lengths)
def test_every_frequency_is_held_as_often_as_stated(length):
    fft = RealFFT(length)
    index, copies = np.broadcast_arrays(fft.index(), fft.copies)
    index, copies = index[copies > 0], copies[copies > 0]
    held = np.bincount(np.concatenate([index, -index % fft.length]), minlength=fft.length)
    assert held.min() > 0
    np.testing.assert_array_equal(held[index], copies)


@seeded
@given(samples.map(smooth_length))
def test_ordered_cosines_equal_scipy_and_a_band_of_them_comes_back(length):
    stream = np.random.default_rng(length).normal(size=length).astype(np.float32)
    wanted = scipy.fft.dct(stream.astype(float), norm="ortho")
    np.testing.assert_allclose(cosines_of(stream), wanted, atol=4e-6)
    first, stop = length % 3, 2 * length // 3
    stream_of(wanted[first:stop], first, stream)
    wanted[:first] = wanted[stop:] = 0
    np.testing.assert_allclose(stream, scipy.fft.idct(wanted, norm="ortho"), atol=4e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@seeded
@given(st.integers(1, 40), st.integers(1, 700), st.sampled_from([1, 8, 24]), st.booleans())
@example(38, 5970, 1, False)
def test_many_transforms_equal_scipy_and_are_undone(dtype, rows, length, lanes, hartley):
    data = np.random.default_rng(length).normal(size=(rows, length, lanes))
    if hartley:
        spectrum = scipy.fft.fft(data, axis=1, norm="ortho")
        wanted = spectrum.real + spectrum.imag
    else:
        wanted = scipy.fft.dct(data, axis=1, norm="ortho")
    transform, atol = ManyTransforms(length, dtype, hartley), 100 * np.finfo(dtype).eps
    found = transform(data.astype(dtype))
    np.testing.assert_allclose(found, wanted, atol=atol, rtol=0)
    np.testing.assert_allclose(transform(found, back=True), data, atol=atol, rtol=0)
