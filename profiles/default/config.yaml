# Snakemake takes this profile for every run of the Snakefile beside it. Set no `default-resources` here:
# they would replace the whole block of a cluster's profile.
__use_yte__: true
__definitions__:
  # fringecal reads configs itself, in any encoding, and explains mistakes in one line.
  - from fringecal.study.running.engine import leave_configs_unread
  - leave_configs_unread()

scheduler: greedy           # the default starts a solver program at every step
show-failed-logs: true
