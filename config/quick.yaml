# The paper's six noise cases and its scan in a few minutes, with fewer samples, pixels and
# realisations. The maps have the paper's noise level, but with so few realisations the
# significances scatter by about 15%.

name: quick
realisations: 24

scan:
  sample_rate_hz: 5

maps:
  nside: 512

spectra:
  bands: {stop: 725}

season:
  scans: 12
  duration_s: 3600
  sample_rate_hz: 4
  nside: 128
  set_sizes: [3, 6]
  subset_scans: 8
  subset_sizes: [1, 2, 4]

studies:
  covariance: {duration_s: 400, sample_rate_hz: 5, baselines_s: [8, 50], realisations: 64}
  prior_gain: {rho: [0.05, 0.2, 0.8], duration_s: 750, sample_rate_hz: 2, realisations: 8}
