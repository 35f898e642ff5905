"""Full-order solvers that make snapshots: `burgers`, `qge` and `navier_stokes`.

Each solver offers `mass`, `residual` and `bilinear` for model reduction, and `start`, `advance`
and `observe` for long runs that are streamed to disk.
"""
