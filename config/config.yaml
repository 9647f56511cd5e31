# The comparison of Sutton et al. 2010 at full size. Another file, given with --configfile, need
# hold only the keys that it changes. docs/config.md lists them all.
# The paper does not state the values marked "fitted" or "chosen". scripts/fit_scan.py fitted the
# first to its map residuals. docs/results.md says how the others were chosen.

name: paper                 # outputs go to results/<name>/
seed: 2010
realisations: 100           # of each kind: signal plus noise, noise alone, E-only and B-only skies

# To add a case, give it a name and three numbers. Only its own jobs and the summaries then run:
#
#   my_case:
#     neq_uK_sqrt_s: 3.0
#     f_knee_hz: 0.1
#     alpha: 1.5
#
# Each of the three may be a list, with one value for each detector. The optional keys are:
#   rho               correlation of the 1/f noise between detectors (default 0)
#   correlation_file  a matrix in place of rho
#   baseline_s        length of the destriper's offsets (default: 0.1 / f_knee_hz)
#   filters           what to compare with destriping (default [prewhiten]; [] for none)
# In another file, `case1: null` drops a case.
noise_cases:
  case1:                    # a year with 19 horns: 130 uK a sample at 100 Hz
    neq_uK_sqrt_s: 13.0
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case2:                    # with 91 horns
    neq_uK_sqrt_s: 5.93
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case3:                    # with 1000 horns, as are the rest
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case4:                    # the steep spectrum of the atmosphere
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.2
    alpha: 2
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten, overwhiten]
  case5:
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.05
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case6:                    # like QUIET's Q band
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.005
    alpha: 2
    rho: 0.2
    baseline_s: 20
    filters: [prewhiten, overwhiten, notch]

example_case: case3         # also written as scan files; the first case, if this one is dropped

scan:
  latitude_deg: -23.028     # Chajnantor
  ra_deg: 181               # chosen, like the declination and the hour angles
  dec_deg: -39
  hour_angles_h: [-3.2, -1.5, 1.5, 3.2]   # one constant-elevation scan about each
  duration_s: 5970
  sample_rate_hz: 100       # the noise level of the maps does not depend on it
  amplitude_deg: 3          # chosen. The sweep is a triangle, this far to each side on the sky
  frequency_hz: 0.0533      # fitted: 0.64 degrees a second. Or set speed_deg_s
  follow_patch: true        # chosen. The sweep's centre follows the patch's azimuth
  boresight_deg: [0]
  schedule_file: null       # or a TOAST ground schedule in place of all but the rate and the speed
  acceleration_deg_s2: 1    # with a schedule: of the mount, as it turns round
  flag_turnarounds: true    # with a schedule

instrument:
  horns: 19                 # on a hexagonal grid
  spacing_deg: 0.5          # chosen
  diodes: 2                 # a Q and a U stream from each horn
  bolometers: false         # true: an orthogonal pair in each horn, which sees I too
  beam_fwhm_arcmin: 12
  focal_plane_file: null    # or your own horns: a CSV table of x_deg and y_deg, or TOAST's HDF5

cosmology:                  # chosen, but for r
  h0: 71.9
  ombh2: 0.02273
  omch2: 0.1099
  tau: 0.087
  a_s: 2.41e-9
  n_s: 0.963
  r: 0.1
  pivot_per_mpc: 0.002
  lensed: true
  cl_file: null             # or your own spectra: text from CAMB or CLASS, or HEALPix FITS
  cl_columns: null          # if it has no headings, such as [l, TT, EE, BB, TE]
  cl_quantity: null         # if it does not say: C_l or D_l
  cl_unit: null             # if it does not say: uK2, mK2, K2 or dimensionless

conventions:                # the paper's. For real data: drifting, cosine and cosine
  noise: periodic           # one FFT over the scan, with zero mean
  prior: circulant          # ties a scan's end to its start, and pins each detector's level
  filter: periodic          # one unpadded FFT, which keeps the mean

maps:
  nside: 1024               # fitted
  prior: correlated         # across detectors; or independent, or none
  tolerance: 1e-6
  max_iterations: 1000
  rms_radius_deg: 5.6       # fitted: the residuals' disc about the patch. null: the window

spectra:
  bands: {start: 25, stop: 1125, width: 50}   # chosen
  peak_ell: 100             # its band gives the peak significance
  window:                   # chosen
    radius_deg: null        # the largest disc at the patch's RA with no unobserved pixel
    dec_deg: null           # of its centre; null: where the disc can be largest
    flat_fraction: 0.5      # then a raised cosine
    file: null              # or your own: a smooth HEALPix mask
    column: null            # of that file, if it has several
  engine: fast              # or pymaster

season:                     # figures 13 and 14, from the site and patch above; null leaves it out
  scans: 202                # two a day. The real pointing is not public, so the schedule is ours
  duration_s: 12558         # 704.6 hours in all
  sample_rate_hz: 50
  amplitude_deg: 7.5        # the sweep and the spacing of wide.yaml
  frequency_hz: 0.0507
  boresight_step_deg: 45    # from one day to the next
  horns: 17                 # of four diodes each
  spacing_deg: 1.75
  neq_uK_sqrt_s: 248
  f_knee_hz: 0.2
  alpha: 1
  baseline_s: 2
  nside: 512
  field_radius_deg: 10      # residuals are measured inside it
  set_sizes: [20, 67]       # all the scans are solved at once, and then in sets of about these sizes
  subset_scans: 40          # the first scans, for small sets and for the central horn alone
  subset_sizes: [1, 2, 4, 8]

studies:                    # on example_case; null leaves out one study, or all
  tod_power:                # figure 3, from one realisation of the whole experiment
    tolerance: 0.1          # on the sum of the two parts' powers, in any band
    corrected_tolerance: 0.02   # once their predicted correlation is added
  covariance:               # on a reduced experiment
    nside: 64
    horns: 3
    duration_s: 1200
    sample_rate_hz: 10
    baselines_s: [0.3, 4, 16, 60]   # besides the case's own
    realisations: 400
  prior_gain:               # on a reduced experiment
    rho: [0.02, 0.07, 0.2, 0.5, 0.9]
    alpha: [1, 2]
    large_scale_nside: 16
    horns: 19
    duration_s: 1500
    sample_rate_hz: 5
    realisations: 16

sweep: {}                   # keys to vary, each alone: see scan-study.yaml

mpi:
  ranks: null               # for each map job: one a scan, up to 4 and, locally, up to --cores
  launcher: null            # mpiexec, or srun --mpi=pmi2 on Slurm

chunk: 100                  # realisations in each job: lower it to spread a run over more nodes
