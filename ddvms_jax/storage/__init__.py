"""Our own versioned HDF5 files, and atomic writes."""
