# A tiny study. The files ending in -1.nc are its results in format 1; all stay as they are.
format_version: 1
name: tiny
realisations: 3
base_realisations: 5
scheme_realisations: 2
batch_size: 3
bootstrap_samples: 50
base: {n_h: 4, n_q: 2, n_p: 8}
sweeps:
  n_h: [4, 6]
  n_q: [2, 4]
  n_p: [8, 12]
  baseline_fraction: [0.8, 1]
  t_b: [1, 100]
table_t_b: [1]
target: {n_h: 16, n_q: 16, n_p: 20}
ladder:
  enabled: true
  rungs: [{n_h: 9, n_q: 4, n_p: 10, realisations: 2}]
  target_realisations: 3
leakage: {l_max: 100}
