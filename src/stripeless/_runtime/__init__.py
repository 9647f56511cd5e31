"""What any part needs in order to run: MPI, progress, whole files, text and errors."""
