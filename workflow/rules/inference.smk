"""From bandpowers to r, and to SACC files for other codes."""

INFERENCE = []  # the outputs that the default target asks for
