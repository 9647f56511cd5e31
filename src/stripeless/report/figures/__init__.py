"""Every figure of a run, as a function from a `Run` to a `Drawing`. The registry lists them."""
