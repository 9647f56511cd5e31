# Snakemake reads this profile automatically. It lets the next command resume a killed run.
rerun-incomplete: true
# Snakemake's own lock outlives a killed run, so the workflow uses a lock that ends with the
# process.
nolock: true
