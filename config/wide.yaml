# A contrast to the paper's scan, like QUIET's: a wide sweep about a fixed azimuth, and horns that
# lie far apart. The observing time and the realisations are the paper's.
# It changes several things at once: scan-study.yaml varies each alone.

name: wide

noise_cases:                # the two that filtering harms most; remove these lines for all six
  case1: null
  case2: null
  case5: null
  case6: null

scan:
  amplitude_deg: 7.5
  frequency_hz: 0.0507
  follow_patch: false
  sample_rate_hz: 25        # two samples to a pixel; the maps' noise level does not depend on it

instrument:
  spacing_deg: 1.75

maps:
  nside: 512
  rms_radius_deg: null      # inside the window

spectra:
  bands: {stop: 975}
  window: {radius_deg: 10, flat_fraction: 0}

season: null                # these two would repeat those of config.yaml
studies: null
