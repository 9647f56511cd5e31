# Snakemake reads this profile automatically. It lets the next command resume a killed run.
rerun-incomplete: true
# Snakemake's own lock outlives a killed run, so the workflow uses a lock that ends with the
# process.
nolock: true
# All but `source-cache`, which Snakemake would keep in the home folder, even a read-only one.
shared-fs-usage: [persistence, input-output, software-deployment, software-deployment-cache, sources, storage-local-copies]
# The default scheduler starts a linear-programming solver at every step, and finds no better order.
scheduler: greedy
