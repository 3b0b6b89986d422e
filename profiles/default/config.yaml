# Snakemake takes this profile for every run of the Snakefile beside it, and `fringecal study` passes the same
# options. Set no `default-resources` here: they would replace the whole block of a cluster's profile.
__use_yte__: true
__definitions__:
  # For `--config base.n_h=16`, and for files in UTF-16; it hands Snakemake the frozen config.
  # The workflow also runs without this.
  - from fringecal.study.running.invocation import read_configs_as_typed
  - read_configs_as_typed()

logger: [fringecal]                 # estimates the time
rerun-triggers: [mtime, params]     # a rule's recipe covers its code and settings; other batches change no result
scheduler: greedy                   # the default starts a solver program at every step
ignore-incomplete: true             # an output that is there at all is whole
nolock: true                        # the study has its own lock, which does not outlive `kill -9`
show-failed-logs: true
