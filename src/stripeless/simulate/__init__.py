"""A simulated experiment: skies, focal plane, scans and noise. It reads and writes no file."""
