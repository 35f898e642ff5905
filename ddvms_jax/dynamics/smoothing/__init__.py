"""The states behind noisy samples, and the weights too where those are being fitted."""
