# What each of the paper's conventions changes: each is swapped alone for the one that suits real
# data, and then all three. The target `sweep` makes figures/sweep.png in about 9 minutes on 2 cores.

extends: quick.yaml
name: conventions
realisations: 48

sweep:
  conventions.noise: [periodic, drifting]
  conventions.prior: [circulant, cosine]
  conventions.filter: [periodic, cosine]
  conventions:
    - {noise: periodic, prior: circulant, filter: periodic}
    - {noise: drifting, prior: cosine, filter: cosine}

noise_cases:                # case3 and case4: the same knee, with slopes of 1 and 2
  case1: null
  case2: null
  case4: {filters: [prewhiten]}
  case5: null
  case6: null

maps:
  rms_radius_deg: null      # inside the window

season: null
studies: null
