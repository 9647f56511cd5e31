"""Support code for the Snakefile: settings files, shared jobs, chunks and resources."""
