"""The stages of the workflow, as plain functions that a notebook can call too."""
