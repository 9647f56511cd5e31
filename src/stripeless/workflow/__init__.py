"""What the Snakefile needs besides its rules: which jobs there are, and which of them must run."""
