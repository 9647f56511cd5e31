"""The stages of the workflow. Each is a plain function, so a notebook can call it too."""
