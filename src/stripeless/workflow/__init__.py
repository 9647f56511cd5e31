"""What the Snakefile needs besides its rules. No science lives here."""
