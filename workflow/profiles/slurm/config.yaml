# Submits the workflow to Slurm. See docs/cluster.md.
executor: slurm

# Set these here, or with `--default-resources slurm_account=... slurm_partition=...`.
# Without them, jobs go to your default account and partition.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition

jobs: 100
# The few rules that are not submitted share the login node with other people.
local-cores: 2
# Each rule asks for more memory and time at every attempt.
retries: 2
# A shared file system can be slow to show a file that another node wrote.
latency-wait: 60
# One job that fails for good does not stop those that have no need of it.
keep-going: true
