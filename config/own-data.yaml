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
  beam_fwhm_arcmin: null    # with `data`, you must give your beam's FWHM here

conventions: {noise: drifting, prior: cosine, filter: cosine}   # as in `stripeless map`

maps:
  nside: 256
  rms_radius_deg: null      # measure the residuals inside the window

spectra:
  bands: {start: 40, stop: 340, width: 60}   # multipoles; stop is at most 2 nside
