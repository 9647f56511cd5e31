# The paper's open question: how its result depends on the scan. Each setting is varied alone about
# the paper's, with one window. About 15 minutes on 2 cores: see figures/sweep.png.

name: scan-study

sweep:
  scan.amplitude_deg: [3, 5, 7.5]
  scan.speed_deg_s: [0.32, 0.64, 1.28]
  instrument.spacing_deg: [0.5, 1, 1.75]
  scan.boresight_deg:       # one angle for each of the four scans, in turn
    - [0]
    - [0, 45]
    - [0, 45, 90, 135]

noise_cases:                # case3 alone; each further case takes as long again
  case1: null
  case2: null
  case4: null
  case5: null
  case6: null

scan:
  speed_deg_s: 0.64         # in place of the frequency, so that a wider throw is not a faster one
  sample_rate_hz: 5

maps:
  nside: 512
  rms_radius_deg: null      # inside the window

spectra:
  bands: {stop: 725}
  window: {radius_deg: 4.5, dec_deg: -39}   # it fits the smallest patch of the sweep

season: null
studies: null
