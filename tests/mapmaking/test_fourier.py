"""The long FFT against NumPy's."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stripeless._kernels.butterflies import as_rows
from stripeless._kernels.fft import RealFFT, smooth_length

seeded = settings(derandomize=True, max_examples=40, deadline=None)
samples = st.integers(1, 50_000)


@seeded
@given(st.integers(1, 10**8))
def test_a_smooth_length_is_close(samples):
    length = smooth_length(samples)
    assert length % 16 == 0
    assert samples <= length <= 1.12 * samples + 32
    assert 30**40 % length == 0


@seeded
@given(samples)
@example(597_000)
def test_forward_equals_numpy_and_backward_undoes_it(samples):
    fft = RealFFT(smooth_length(samples))
    stream = np.random.default_rng(samples).normal(size=fft.length).astype(np.float32)
    fft.time[:] = stream
    fft.forward(fft.freq)
    wanted = as_rows(np.fft.fft(stream.astype(float))[fft.index()])
    used = np.tile(fft.copies > 0, 2)
    np.testing.assert_allclose(fft.freq * used, wanted * used, atol=2e-6 * fft.length**0.5)
    fft.backward()
    np.testing.assert_allclose(fft.time / fft.length, stream, atol=4e-6)


@seeded
@given(samples)
def test_every_frequency_is_held_as_often_as_stated(samples):
    fft = RealFFT(smooth_length(samples))
    index, copies = np.broadcast_arrays(fft.index(), fft.copies)
    index, copies = index[copies > 0], copies[copies > 0]
    held = np.bincount(np.concatenate([index, -index % fft.length]), minlength=fft.length)
    assert held.min() > 0
    np.testing.assert_array_equal(held[index], copies)
