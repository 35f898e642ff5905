"""Back-tests, the calibration of bands, and the verdict."""
