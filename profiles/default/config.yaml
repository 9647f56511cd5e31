# Snakemake reads this by itself. With it, a run that was killed carries on at the next command.
rerun-incomplete: true
# Snakemake's lock outlives a killed run. The workflow holds one that does not.
nolock: true
