# The effect of the paper's conventions for the ends and the mean level of a time stream. Each is
# replaced in turn by the one that suits real data, and then all three are replaced together.
# The target `sweep` makes figures/sweep.png.

extends: quick.yaml
name: conventions
realisations: 48

conventions:
  mismatched: true          # or drifting noise would bring the cosine prior and filter with it

sweep:
  conventions.noise: [periodic, drifting]
  conventions.prior: [circulant, cosine]
  conventions.filter: [periodic, cosine]
  conventions:
    - {noise: periodic, prior: circulant, filter: periodic}
    - {noise: drifting, prior: cosine, filter: cosine}

noise_cases:                # keep case3 and case4, which have one knee and slopes of 1 and 2
  case1: null
  case2: null
  case4: {filters: [prewhiten]}
  case5: null
  case6: null

maps:
  rms_radius_deg: null      # measure the residuals inside the window

season: null
studies: null
