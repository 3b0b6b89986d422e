# Runs the solves as Slurm jobs; see docs/cluster.md. Each rule estimates its own memory, time and threads.
executor: slurm
jobs: 200                   # in the queue at once
local-cores: 2              # for the light rules, which stay on the submitting node
max-threads: 8              # no more than the smallest node has
retries: 2                  # each with twice the memory and time
keep-going: true
latency-wait: 60            # seconds that a shared disk may take to show a new file

slurm-status-command: squeue                    # sacct hangs on a cluster without accounting
slurm-init-seconds-before-status-checks: 10
seconds-between-status-checks: 10

# default-resources:
#   slurm_account: mine
#   slurm_partition: short
