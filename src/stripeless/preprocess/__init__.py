"""What is done to the TOD before it is mapped: checks, remedies, noise fits and null-test splits.

The data check is `screen` (a quick test of every scan), then `check` (a close look at the scans
that fail it), then `findings` (what the user is told). `cleaning` applies the remedies, and
`noise_estimation` runs the noise fit.

Throughout, a "step" is the difference between two samples, a "drift" is 1/f noise, and a "row" is a
detector's index. A scan's "team" is the MPI ranks that share its horns.
"""
