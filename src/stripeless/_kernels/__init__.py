"""Compiled building blocks: vectors, the FFT, pixelisation and random numbers."""
