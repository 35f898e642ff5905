"""Full-order solvers that make snapshots: `burgers`, `qge`, `navier_stokes` and `ginzburg_landau`.

The first three offer `mass`, `residual` and `bilinear` for model reduction, and `start`, `advance`
and `observe` for long runs that are streamed to disk.
"""
