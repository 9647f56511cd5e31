# Sutton et al. 2010, "Fast and precise map-making for massively multi-detector CMB experiments":
# its settings under our config's keys, and the numbers of its tables. It quotes no errors.

realisations: 100

stated:
  scan: {duration_s: 5970, sample_rate_hz: 100} # 6 h 38 min in four scans
  instrument: {horns: 19, diodes: 2, beam_fwhm_arcmin: 12}
  cosmology: {r: 0.1}
  maps: {prior: correlated}
  spectra: {peak_ell: 100}

# The paper does not state these. scripts/fit_scan.py fitted the keys under `fitted` to its table 2.
# The conventions are those of its authors' code.
inferred:
  conventions: {noise: periodic, prior: circulant, filter: periodic}
  scan:
    latitude_deg: -23.028
    ra_deg: 181
    dec_deg: -39
    hour_angles_h: [-3.2, -1.5, 1.5, 3.2]
    amplitude_deg: 3
    frequency_hz: 0.0533
    follow_patch: true
    boresight_deg: [0]
  instrument: {spacing_deg: 0.5}
  cosmology:
    h0: 71.9
    ombh2: 0.02273
    omch2: 0.1099
    tau: 0.087
    a_s: 2.41e-9
    n_s: 0.963
    pivot_per_mpc: 0.002
    lensed: true
  maps: {nside: 1024, rms_radius_deg: 5.6}
  spectra:
    bands: {start: 25, stop: 1125, width: 50}
    window: {radius_deg: null, flat_fraction: 0.5}

fitted: [scan.frequency_hz, maps.nside, maps.rms_radius_deg]

# Table 1, with the baselines of table 2's caption. At 100 Hz, the NEQ is the rms per sample over
# 10.
noise_cases:
  "1": {neq_uK_sqrt_s: 13.0, f_knee_hz: 0.2, alpha: 1, rho: 0.2, baseline_s: 1}
  "2": {neq_uK_sqrt_s: 5.93, f_knee_hz: 0.2, alpha: 1, rho: 0.2, baseline_s: 1}
  "3": {neq_uK_sqrt_s: 1.79, f_knee_hz: 0.2, alpha: 1, rho: 0.2, baseline_s: 1}
  "4": {neq_uK_sqrt_s: 1.79, f_knee_hz: 0.2, alpha: 2, rho: 0.2, baseline_s: 1}
  "5": {neq_uK_sqrt_s: 1.79, f_knee_hz: 0.05, alpha: 1, rho: 0.2, baseline_s: 1}
  "6": {neq_uK_sqrt_s: 1.79, f_knee_hz: 0.005, alpha: 2, rho: 0.2, baseline_s: 20}

# Table 2: Q and U, in uK.
rms_residuals:
  "1": {destripe: [7.46, 7.41], prewhiten: [6.91, 6.86]}
  "2": {destripe: [3.40, 3.38], prewhiten: [3.21, 3.20]}
  "3": {destripe: [1.03, 1.02], prewhiten: [1.17, 1.19]}
  "4": {destripe: [1.01, 1.00], prewhiten: [1.18, 1.20]}
  "5": {destripe: [0.98, 0.97], prewhiten: [1.04, 1.04]}
  "6": {destripe: [0.94, 0.93], prewhiten: [0.99, 0.99]}

# Inferred, not published: the white-noise rms of table 2's maps divided by the rms per sample, and
# its error. Case 1 filtered and case 6 destriped are nearly all white noise, and give 0.0530 and
# 0.0522.
white_per_sigma: [0.0529, 0.0005]

# Tables 3 and 4. They label the 5 mHz row alpha = 1, but the only such case has alpha = 2.
total:
  "3": {destripe: 12.64, prewhiten: 10.69}
  "4": {destripe: 11.77, prewhiten: 9.98, overwhiten: 9.44}
  "5": {destripe: 13.05, prewhiten: 11.56}
  "6": {destripe: 13.44, prewhiten: 12.49, overwhiten: 12.12}
peak:
  "3": {destripe: 1.72, prewhiten: 1.05}
  "4": {destripe: 1.78, prewhiten: 0.87, overwhiten: 0.70}
  "5": {destripe: 1.83, prewhiten: 1.20}
  "6": {destripe: 1.87, prewhiten: 1.28, overwhiten: 1.18}

# Table 5: the mean number of iterations, by the number of scans in a set.
season_iterations: {1: 27.25, 2: 17, 4: 16.3, 8: 15.4, 40: 14}
