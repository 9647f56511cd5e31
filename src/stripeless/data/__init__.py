"""What all stages share: a scan's detectors and pointing, the noise model, the map and the beam."""
