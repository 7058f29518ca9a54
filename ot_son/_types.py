"""The type aliases of the package's signatures."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Features: TypeAlias = Any  # an Array, or a CSR matrix
# The types of the public signatures. Tensors and data frames are array-like too.
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
Weights: TypeAlias = Array | sp.csr_matrix
Penalties: TypeAlias = float | tuple[float, float] | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
MethodName: TypeAlias = Literal["auto", "stochastic", "saga", "spectral", "torch"]
Strength: TypeAlias = float | Literal["auto"]
