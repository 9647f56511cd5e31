# A scan like QUIET's, to contrast with the paper's: a wide sweep about a fixed azimuth, with widely
# spaced horns. The observing time and the number of realisations are the paper's.
# This changes several things at once, whereas scan-study.yaml varies one at a time.

name: wide

noise_cases:                # keep case3 and case4, which filtering harms most; delete for all six
  case1: null
  case2: null
  case5: null
  case6: null

scan:
  amplitude_deg: 7.5
  frequency_hz: 0.0507
  follow_patch: false
  sample_rate_hz: 25        # two samples per pixel; the maps' noise level does not depend on it

instrument:
  spacing_deg: 1.75

maps:
  nside: 512
  rms_radius_deg: null      # measure the residuals inside the window

spectra:
  bands: {stop: 975}
  window: {radius_deg: 10, flat_fraction: 0}

season: null                # the season and the studies would repeat those of config.yaml
studies: null
