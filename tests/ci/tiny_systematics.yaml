# The least work that still runs every rule and figure of config/systematics.yaml, with a season, the
# studies and a sweep, so that every config key has an effect.
extends: systematics.yaml
name: tiny
realisations: 3

noise_cases:
  clean:
    filters: [polynomial]
    solvers: {gls: null, legendre: null, fourier: null}
  ground: {filters: []}
  atmosphere: {filters: []}

systematics:
  baselines: {baselines_s: [2, 32], shapes: [legendre], realisations: 2}
  nulls: {methods: [destripe, ground-template], splits: [direction], simulations: 4}

scan:
  hour_angles_h: [-3.2, -1.5, 1.5, 3.2]
  duration_s: 750
  sample_rate_hz: 2
  amplitude_deg: 8

instrument:
  spacing_deg: 3

maps:
  nside: 64

spectra:
  bands: {start: 20, stop: 120, width: 50}
  peak_ell: 60

sweep:
  scan.amplitude_deg: [8]    # as it is, so that the sweep must repeat the run

season:
  scans: 4
  duration_s: 1000
  sample_rate_hz: 2
  horns: 3
  nside: 32
  set_sizes: [2]
  subset_scans: 3
  subset_sizes: [1]

studies:
  covariance: {nside: 16, horns: 1, duration_s: 200, baselines_s: [20], realisations: 2}
  prior_gain: {rho: [0.5], alpha: [1], horns: 2, duration_s: 200, realisations: 2}
