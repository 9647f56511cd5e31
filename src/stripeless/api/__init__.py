"""The functions behind the commands: a user's scans to maps, noise models and spectra."""
