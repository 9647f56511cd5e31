# How the paper's result depends on the scan strategy, a question that the paper leaves open. Each
# key under `sweep` is varied in turn, while the others keep the paper's values. The window is the
# same throughout. The result is figures/sweep.png.

name: scan-study

sweep:
  scan.amplitude_deg: [3, 5, 7.5]
  scan.speed_deg_s: [0.32, 0.64, 1.28]
  instrument.spacing_deg: [0.5, 1, 1.75]
  scan.boresight_deg:       # the four scans take each list's angles in turn
    - [0]
    - [0, 45]
    - [0, 45, 90, 135]

noise_cases:                # keep only case3: each extra case takes as long again
  case1: null
  case2: null
  case4: null
  case5: null
  case6: null

scan:
  speed_deg_s: 0.64         # fix the speed, not the frequency, so that a wider sweep is no faster
  sample_rate_hz: 5

maps:
  nside: 512
  rms_radius_deg: null      # measure the residuals inside the window

spectra:
  bands: {stop: 725}
  window: {radius_deg: 4.5, dec_deg: -39}   # fits inside the smallest of the patches

season: null
studies: null
