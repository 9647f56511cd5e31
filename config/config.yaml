# The comparison of destriping with filtering in Sutton et al. 2010, at full size.
# Your own file, given with --configfile, needs only the keys that it changes. docs/config.md lists
# every key. A key's name ends in its unit: _s, _h, _hz, _deg, _arcmin, _deg_s and so on.
#
# The paper does not state the values marked [fitted] or [chosen]. scripts/fit_scan.py fitted the
# former to the paper's map residuals, and docs/results.md says how the latter were chosen.

name: paper                 # outputs go to results/<name>/
seed: 2010                  # of all the random numbers
realisations: 100           # of each kind: signal plus noise, noise alone, E-only and B-only skies

# To add a noise case, give it a name and three numbers. Only its own jobs and the summaries rerun.
#
#   my_case:
#     neq_uK_sqrt_s: 3.0    # white-noise level, in uK sqrt(s)
#     f_knee_hz: 0.1        # knee frequency, where the 1/f power equals the white power
#     alpha: 1.5            # the 1/f power goes as (f_knee / f)^alpha
#
# Each of the three may be a list, with one value for each detector. The main optional keys are:
#   rho               correlation coefficient of the 1/f noise between detectors (default 0)
#   correlation_file  a matrix of those coefficients, instead of rho
#   baseline_s        the destriper's baseline length (default 0.1 / f_knee_hz)
#   filters           the filters to compare with destriping (default [prewhiten]; [] for none)
# To drop a case, set it to null, as in `case1: null`.
noise_cases:
  case1:                    # the depth of a year with 19 horns: 130 uK per sample at 100 Hz
    neq_uK_sqrt_s: 13.0
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case2:                    # the depth of 91 horns
    neq_uK_sqrt_s: 5.93
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case3:                    # the depth of 1000 horns, as in all the cases below
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.2
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case4:                    # a steeper slope, like that of the atmosphere
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.2
    alpha: 2
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten, overwhiten]
  case5:                    # a lower knee frequency
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.05
    alpha: 1
    rho: 0.2
    baseline_s: 1
    filters: [prewhiten]
  case6:                    # a very low knee frequency, like that of QUIET's Q band
    neq_uK_sqrt_s: 1.79
    f_knee_hz: 0.005
    alpha: 2
    rho: 0.2
    baseline_s: 20
    filters: [prewhiten, overwhiten, notch]

example_case: case3         # for the studies and the example scan files; if dropped, the first case

scan:
  latitude_deg: -23.028     # of the site, Chajnantor
  ra_deg: 181               # [chosen] the centre of the patch
  dec_deg: -39              # [chosen]
  hour_angles_h: [-3.2, -1.5, 1.5, 3.2]   # [chosen] one constant-elevation scan centred on each
  duration_s: 5970          # of each scan
  sample_rate_hz: 100       # the noise level of the maps does not depend on it
  amplitude_deg: 3          # [chosen] the telescope sweeps this far to each side, on the sky
  frequency_hz: 0.0533      # [fitted] sweep cycles per second (0.64 deg/s); or set speed_deg_s
  follow_patch: true        # [chosen] the centre of the sweep follows the patch in azimuth
  boresight_deg: [0]        # rotation of the focal plane; the scans take these values in turn
  schedule_file: null       # a TOAST ground schedule, to replace the site, the patch and the scans
  acceleration_deg_s2: 1    # only with a schedule: the mount's acceleration in a turnaround
  flag_turnarounds: true    # only with a schedule: leave the turnarounds out of the maps

instrument:
  horns: 19                 # on a hexagonal grid
  spacing_deg: 0.5          # [chosen] between neighbouring horns
  diodes: 2                 # detectors in each horn: one measures Q and one U
  bolometers: false         # true: each horn has an orthogonal bolometer pair, which also sees I
  # beam_fwhm_arcmin: 12    # you must set it with `data`, a schedule or a TOAST focal plane
  focal_plane_file: null    # your own horns: a CSV table of x_deg and y_deg, or TOAST's HDF5

# CAMB computes the spectra. The values below are the paper's: [chosen], except for r. With `data`
# or a schedule, a key that you do not set follows Planck 2018 instead, as in own-data.yaml.
cosmology:
  # h0: 71.9                # km/s/Mpc
  # ombh2: 0.02273
  # omch2: 0.1099
  # mnu_ev: 0
  # tau: 0.087
  # a_s: 2.41e-9
  # n_s: 0.963
  # r: 0.1
  # pivot_per_mpc: 0.002
  lensed: true
  cl_file: null             # your own spectra instead: text from CAMB or CLASS, or HEALPix FITS
  cl_columns: null          # its columns, if it has no headings, such as [l, TT, EE, BB, TE]
  cl_quantity: null         # C_l or D_l, if the file does not say
  cl_unit: null             # uK2, mK2, K2 or dimensionless, if the file does not say

# These are the paper's, and apply only to noise and detectors of its kind. Any other case gets those
# for real data (drifting, cosine and cosine), as every case does with `noise: drifting`.
conventions:
  noise: periodic           # 1/f noise is simulated with one FFT over the scan, and has zero mean
  prior: circulant          # the prior takes a scan as periodic, with a mean level near zero
  filter: periodic          # filters use one unpadded FFT, and keep the mean

maps:
  nside: 1024               # [fitted] HEALPix resolution
  prior: correlated         # the noise prior: correlated (between detectors), independent or none
  tolerance: 1e-6           # the relative residual at which the solver stops
  max_iterations: 1000      # a job fails if the solver needs more
  rms_radius_deg: 5.6       # [fitted] residuals are measured in this disc; null: in the window

spectra:
  bands: {start: 25, stop: 1125, width: 50}   # [chosen] multipoles; stop is at most 2 nside
  peak_ell: 100             # the peak significance is that of the band with this multipole
  window:                   # [chosen] the apodised mask, which is a tapered disc
    radius_deg: null        # null: the largest disc at the patch's RA with no unobserved pixel
    dec_deg: null           # of the disc's centre; null: where the disc can be largest
    flat_fraction: 0.5      # this part of the radius has full weight, and a raised cosine follows
    file: null              # your own smooth HEALPix mask, instead of the disc
    column: null            # the column of that file, if it has several
  engine: fast              # the built-in pure-B code, or pymaster for NaMaster

# A long season at the site and patch above, for the paper's figures 13 and 14. null leaves it out.
season:
  scans: 202                # two a day. The real pointing is not public, so the schedule is ours
  duration_s: 12558         # of each scan: 704.6 hours in all
  sample_rate_hz: 50
  amplitude_deg: 7.5        # the sweep and the horn spacing are those of wide.yaml
  frequency_hz: 0.0507
  boresight_step_deg: 45    # rotation of the focal plane from one day to the next
  horns: 17                 # with four diodes each
  spacing_deg: 1.75
  neq_uK_sqrt_s: 248
  f_knee_hz: 0.2
  alpha: 1
  baseline_s: 2
  nside: 512
  field_radius_deg: 10      # residuals are measured in this disc
  set_sizes: [20, 67]       # destripe all scans at once, and then in sets of about these sizes
  subset_scans: 40          # a subset of the first scans, to study small sets and a single horn
  subset_sizes: [1, 2, 4, 8]   # the set sizes for that subset

# Studies of the method, with the noise of example_case. null leaves out one study, or all of them.
studies:
  tod_power:                # the paper's figure 3: the noise PSD before and after destriping
    tolerance: 0.1          # its two parts must add up to the whole in each band, to this fraction
    corrected_tolerance: 0.02   # the same, after adding their predicted cross power
  covariance:               # the pixel covariance, tested on this reduced experiment
    nside: 64
    horns: 3
    duration_s: 1200
    sample_rate_hz: 10
    baselines_s: [0.3, 4, 16, 60]   # in addition to the case's own
    realisations: 400
  prior_gain:               # the correlated prior against the independent one, also reduced
    rho: [0.02, 0.07, 0.2, 0.5, 0.9]   # the correlations and slopes of 1/f noise to try
    alpha: [1, 2]
    large_scale_nside: 16   # large-scale noise is measured between pixels of this nside
    horns: 19
    duration_s: 1500
    sample_rate_hz: 5
    realisations: 16

sweep: {}                   # config keys to vary, one at a time: see scan-study.yaml

mpi:
  ranks: null               # per map job. null: one per scan, up to 4 and (locally) up to --cores
  launcher: null            # null: mpiexec, or srun --mpi=pmi2 on Slurm

chunk: 100                  # realisations in each job: lower it to spread a run over more nodes
