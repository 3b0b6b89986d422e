# `make quick`: every table and figure from a small grid. Too few realisations to quote.
name: quick
realisations: 10
base_realisations: 20
scheme_realisations: 3
sweeps:
  n_h: [9, 16, 25]
  n_q: [4, 9, 25]
  n_p: [10, 20, 40]
  baseline_fraction: [0.33, 0.5, 1.0]
  t_b: [1, 100, 10000]
leakage:
  sky_samples_per_fringe: 0.5
