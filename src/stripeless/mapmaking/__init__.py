"""TOD to maps. Knows nothing of simulations, files or the workflow."""
