# From your own observations to debiased spectra and r: see docs/observations-to-r.md.
# This drops the paper's cases, season and studies. A config of your own then needs only:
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
# To forecast an experiment, give scan.schedule_file and a noise case in place of `data`.

name: own-data

noise_cases: {case1: null, case2: null, case3: null, case4: null, case5: null, case6: null}
season: null
studies: null

instrument:
  beam_fwhm_arcmin: null    # with `data`, you must state it

conventions: {noise: drifting, prior: cosine, filter: cosine}   # those of `stripeless map`

maps:
  nside: 256
  rms_radius_deg: null

spectra:
  bands: {start: 40, stop: 340, width: 60}
