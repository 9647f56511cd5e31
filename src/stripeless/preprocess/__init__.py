"""What is done to the TOD before it is mapped: splits and noise estimation."""
