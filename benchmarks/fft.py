"""Our FFT of one full-size stream beside SciPy's, and beside FFTW's if pyFFTW is installed."""

import importlib.util
import time

import numpy as np
import scipy.fft

from stripeless._kernels.fft import RealFFT, smooth_length

LENGTH, ROUNDS = smooth_length(597_000), 200


def transforms():
    ours = RealFFT(LENGTH)
    ours.time[:] = np.random.default_rng(1).normal(size=LENGTH)
    found = {"ours": lambda: ours.forward(ours.freq), "SciPy": lambda: scipy.fft.rfft(ours.time)}
    if importlib.util.find_spec("pyfftw"):
        import pyfftw

        arrays = pyfftw.zeros_aligned(LENGTH, "f4"), pyfftw.zeros_aligned(LENGTH // 2 + 1, "c8")
        for effort in "ESTIMATE", "MEASURE":
            found[f"FFTW, {effort}"] = pyfftw.FFTW(*arrays, flags=[f"FFTW_{effort}"]).execute
    return found


def main():
    works = transforms()
    seconds = {name: [] for name in works}
    for _ in range(ROUNDS):  # in turns, because a shared machine's speed drifts
        for name, work in works.items():
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    for name, times in seconds.items():
        each, ratio = np.median(times) / LENGTH, np.median(times) / np.median(seconds["ours"])
        print(f"{name}: {1e9 * each:.1f} ns a sample, {ratio:.1f} times ours")


if __name__ == "__main__":
    main()
