# The base config for analysing your own observations, from maps to debiased spectra and r: see
# docs/observations-to-r.md. It drops the paper's noise cases, season and studies, so your own
# config needs only this:
#
#   extends: own-data.yaml
#   name: mine
#   data:
#     files: ["obs/*.h5"]     # anything that `stripeless map` reads
#     methods: [destripe, prewhiten]
#   instrument: {beam_fwhm_arcmin: 30}
#   maps: {nside: 256}
#   spectra: {bands: {start: 40, stop: 340, width: 60}}
#
# To forecast an experiment, give scan.schedule_file and a noise case instead of `data`.

name: own-data

noise_cases: {case1: null, case2: null, case3: null, case4: null, case5: null, case6: null}
season: null
studies: null

instrument:
  beam_fwhm_arcmin: null    # you must give your beam's FWHM here

cosmology:                  # Planck 2018, with no tensors
  h0: 67.36
  ombh2: 0.02237
  omch2: 0.12
  mnu_ev: 0.06
  tau: 0.0544
  a_s: 2.1e-9
  n_s: 0.9649
  r: 0
  pivot_per_mpc: 0.05

conventions: {noise: drifting, prior: cosine, filter: cosine}   # as in `stripeless map`

maps:
  nside: 256
  rms_radius_deg: null      # measure the residuals inside the window

spectra:
  bands: {start: 40, stop: 340, width: 60}   # multipoles; stop is at most 2 nside
