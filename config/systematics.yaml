# What a ground-based experiment meets beyond the paper: ground pick-up, a common mode, correlated
# white noise, shaped offsets, the maximum-likelihood map, polynomial and azimuth filters, and null
# tests. The experiment is a reduced one, with about the depth of case3. See docs/systematics.md.

name: systematics
realisations: 32

noise_cases:
  case1: null
  case2: null
  case3: null
  case4: null
  case5: null
  case6: null
  clean: &noise             # white and 1/f noise only. The cases below copy it with `<<: *noise`
    neq_uK_sqrt_s: 0.77
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten, polynomial, polynomial_azimuth]
    solvers:                # extra set-ups to compare with plain destriping
      gls: {method: gls}
      legendre: {templates: ["legendre:3"], baseline_s: 16, drop_unmeasured: false}
      fourier: {templates: ["fourier:1"], baseline_s: 16, drop_unmeasured: false}
  ground:                   # adds ground pick-up
    <<: *noise
    ground: {rms_uK: 3, scale_deg: 5}
    filters: [notch, azimuth, polynomial_azimuth]
    solvers:
      ground-template: {templates: [azimuth]}
  atmosphere:               # adds a common mode that the noise model omits
    <<: *noise
    atmosphere: {f_knee_hz: 0.5, alpha: 2.67}
    filters: [polynomial]
    solvers:
      common-mode: {templates: [common-mode]}
  white:                    # correlates the white noise within each horn
    <<: *noise
    white_rho: 0.8
    filters: []
    solvers:
      diagonal-weights: {white_correlation: false}

example_case: clean

systematics:
  baselines: {case: clean, realisations: 4}   # residual and cost against baseline length
  nulls:                    # null tests
    cases: [clean, ground]
    methods: [destripe, ground-template]
    simulations: 39

conventions: {noise: drifting, prior: cosine, filter: cosine}   # as real data need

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
  rms_radius_deg: null      # measure the residuals inside the window

spectra:
  bands: {stop: 425}

season: null
studies: null

mpi:
  ranks: 1                  # the jobs are many and small, so each takes one core
