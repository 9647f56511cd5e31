"""Support code that every layer may use: MPI, progress, safe file output, text input and errors."""
