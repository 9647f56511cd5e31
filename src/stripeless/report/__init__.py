"""Figures, LaTeX tables and the report page, made from the CSV tables of a finished run."""
