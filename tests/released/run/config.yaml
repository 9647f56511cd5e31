name: tiny
realisations: 3

noise_cases:
  case1: null
  case2: null
  case3: {baseline_s: 2}
  case4: null
  case5: null
  case6: {filters: [notch]}

scan:
  hour_angles_h: [-3.2, 1.5]
  duration_s: 3000
  sample_rate_hz: 2

instrument:
  horns: 7
  spacing_deg: 1

maps:
  nside: 128

spectra:
  bands: {start: 25, stop: 225, width: 100}

mpi:
  ranks: 2

season:
  scans: 4
  duration_s: 1000
  sample_rate_hz: 2
  horns: 3
  nside: 32
  set_sizes: [2]
  subset_scans: 2

studies:
  covariance: {nside: 16, horns: 1, duration_s: 200, baselines_s: [20], realisations: 8}
  prior_gain: {rho: [0.5], alpha: [1], horns: 2, duration_s: 200, realisations: 8}
