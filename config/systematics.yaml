# What a ground experiment needs beyond the paper: ground pick-up, a common mode, correlated white
# noise, other offset shapes, the maximum-likelihood map, today's filters and null tests.
# The experiment is a reduced one, with about the map depth of case3. See docs/systematics.md.

name: systematics
realisations: 32

noise_cases:
  case1: null
  case2: null
  case3: null
  case4: null
  case5: null
  case6: null
  clean: &noise
    neq_uK_sqrt_s: 0.77
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten, polynomial, polynomial_azimuth]
    solvers:
      gls: {method: gls}
      legendre: {templates: ["legendre:3"], baseline_s: 16, drop_unmeasured: false}
      fourier: {templates: ["fourier:1"], baseline_s: 16, drop_unmeasured: false}
  ground:
    <<: *noise
    ground: {rms_uK: 3, scale_deg: 5}
    filters: [notch, azimuth, polynomial_azimuth]
    solvers:
      ground-template: {templates: [azimuth]}
  atmosphere:
    <<: *noise
    atmosphere: {f_knee_hz: 0.5, alpha: 2.67}
    filters: [polynomial]
    solvers:
      common-mode: {templates: [common-mode]}
  white:
    <<: *noise
    white_rho: 0.8
    filters: []
    solvers:
      diagonal-weights: {white_correlation: false}

example_case: clean

systematics:
  baselines: {case: clean, realisations: 4}
  nulls:
    cases: [clean, ground]
    methods: [destripe, ground-template]
    simulations: 39

conventions: {noise: drifting, prior: cosine, filter: cosine}   # those for real data

scan:
  duration_s: 3000
  sample_rate_hz: 4
  amplitude_deg: 3
  frequency_hz: 0.0422

instrument:
  horns: 7
  spacing_deg: 1

maps:
  nside: 256
  rms_radius_deg: null      # inside the window

spectra:
  bands: {stop: 425}

season: null
studies: null

mpi:
  ranks: 1                  # the jobs are many and small, so each takes one core
