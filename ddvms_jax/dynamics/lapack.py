"""SciPy's BLAS and LAPACK routines, without the rest of `scipy.linalg`.

That package takes longer to import, and to clear away at exit, than a small fit spends in it.
"""

import importlib
import importlib.util
import sys
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

import jax
import numpy as np
import scipy
from jaxtyping import Float

from ddvms_jax.arrays import AnyArray, namespace

Square = Float[AnyArray, "rows rows"]
Columns = Float[AnyArray, "rows columns"]


def routines(public: str, extension: str) -> ModuleType:
    """Those of a `public` module of scipy.linalg, from the `extension` that it takes them from.

    SciPy does not promise that name, so the public module stands in if it cannot be loaded.
    """
    name, folder = f"scipy.linalg.{extension}", str(Path(scipy.__file__).with_name("linalg"))
    if name not in sys.modules and (spec := PathFinder.find_spec(name, [folder])) and spec.loader:
        with suppress(ImportError):
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            sys.modules[name] = module  # where scipy.linalg will find it
    return sys.modules.get(name) or importlib.import_module(f"scipy.linalg.{public}")


blas, lapack = routines("blas", "_fblas"), routines("lapack", "_flapack")


def cholesky(symmetric: Square) -> Square:
    """The lower factor. NumPy's argument may be overwritten."""
    if namespace(symmetric) is not np:
        return jax.scipy.linalg.cholesky(symmetric, lower=True)
    factor, failed = lapack.dpotrf(symmetric.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite")
    return factor


def cholesky_solve(factor: Square, columns: Columns) -> Columns:
    if namespace(factor, columns) is not np:
        return jax.scipy.linalg.cho_solve((factor, True), columns)
    return lapack.dpotrs(factor, columns, lower=True)[0]
