"""Check the user's arrays and options, and convert between their arrays and NumPy's."""

from __future__ import annotations

import copy
import inspect
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from ot.backend import NumpyBackend, get_backend
from tqdm.auto import tqdm

from .memory import require_memory

PACKAGE = __name__.partition(".")[0]


Array: TypeAlias = NDArray[Any]
Features: TypeAlias = Any  # an Array, or a CSR matrix
# The types of the public signatures. Tensors and data frames are array-like too.
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix
Weights: TypeAlias = Array | sp.csr_matrix
Relaxation: TypeAlias = float | tuple[float, float] | None
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
MethodName: TypeAlias = Literal["auto", "stochastic", "saga", "spectral"]
Strength: TypeAlias = float | Literal["auto"]
Locate: TypeAlias = Callable[[Any], str]  # from a mask of faulty cells to their `place`
# Sparse features with at most this many cells, or this full, are cheaper to hold dense.
SMALL_CELLS, FULL_SHARE = 1 << 18, 0.5
FEWER_FEATURES = "Use fewer samples or features, or a sparse matrix."
# The largest rounding error of a number, relative and absolute.
HALF_PRECISION = {"float16": (2.0**-11, 2.0**-25), "bfloat16": (2.0**-8, 0.0)}
# What pandas, polars, Arrow and R call a column of row names that had no name.
SAVED_INDEX = re.compile(r"|Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
# A message lists at most this many names.
LISTED = 5

METHODS = ("auto", "stochastic", "saga", "spectral")
MAX_ITER = 100_000
TOL = 1e-4
# Totals that agree this well are equal: float32 weights get no closer.
MASS_TOLERANCE = 1.5e-6


def warn(message: str) -> None:
    """Warn at the line of the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "__dask_graph__")


def row_names(X: Any, axis: int = 0) -> Array | None:
    """Of pandas' objects and ``AnnData``. The columns of costs name the targets' rows."""
    if is_pandas(X) and axis < X.ndim:
        return X.axes[axis].to_numpy(copy=True)
    return X.obs_names.to_numpy(copy=True) if hasattr(X, "obs_names") and not axis else None


def column_names(X: Any) -> list[Any] | None:
    held = (getattr(X, name, None) for name in ("column_names", "columns", "var_names"))
    return next((list(names) for names in held if names is not None), None)


def refuse_row_numbers(X: Any, name: str) -> None:
    """Refuse the column that a data frame's index becomes in a file, or by ``reset_index``."""
    for position, column in enumerate(column_names(X) or ()):
        is_index = isinstance(column, str) and bool(SAVED_INDEX.fullmatch(column))
        if column in ("index", "level_0") and is_pandas(X):  # unless it is a true feature
            values = X.iloc[:, position]
            is_index = values.dtype.kind in "iu" and values.is_unique
        if is_index:
            raise ValueError(
                f"{name} has the column {column!r}, which holds the row names of a saved data "
                "frame. Drop it, or read the file with index_col=0. If it is a feature, rename it."
            )


def is_numbering(names: Any) -> bool:
    """Whether the names are just 0, 1, 2, ..., which pandas and AnnData give where none exist."""
    return all(str(name) == str(k) for k, name in enumerate(names))


def place(given: Any, faults: Any, first_row: int = 0) -> str:
    """Say where the first of the `faults` is, under the names that `given` has for its axes."""
    index = [int(axis[0]) for axis in faults.nonzero()]
    if faults.ndim > 2:
        return f"first in problem {index[0]}, row {index[1]}, column {index[2]}"
    text, rows = f"first in row {first_row + index[0]}", row_names(given)
    if rows is not None and not is_numbering(rows):
        text += f" ({rows.tolist()[index[0]]!r})"
    if faults.ndim == 2:
        columns = column_names(given)
        text += f", column {columns[index[1]] if columns else index[1]!r}"
    return text


def is_foreign(value: Any) -> bool:
    """Whether `value` is an array of one of POT's backends other than NumPy."""
    if value is None or isinstance(value, (np.ndarray, list, tuple, int, float)):
        return False
    try:
        return bool(get_backend(value).__name__ != "numpy")
    except ValueError:
        return False


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse array of SciPy or PyTorch."""
    return sp.issparse(value) or "sparse" in str(getattr(value, "layout", ""))


def well_formed(value: Any, name: str) -> Any:
    """Check the indices of a compressed sparse array, which SciPy follows without a check.

    The result shares the caller's memory. Anything else passes as it is.
    """
    if sp.issparse(value) and hasattr(value, "check_format"):
        value = copy.copy(value)  # the check rebinds the arrays, to drop their spare storage
        try:
            value.check_format()
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    return value


def to_numpy(value: Any, name: str) -> Array:
    """View `value` as a dense NumPy array, without a copy where possible."""
    if sp.issparse(value):
        return well_formed(value, name).toarray()
    if is_foreign(value):
        nx, value = get_backend(value), value.to_dense() if is_sparse(value) else value
        if nx.__name__ == "torch" and value.is_floating_point() and value.element_size() < 4:
            value = value.float()  # NumPy has no bfloat16
        value = nx.to_numpy(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def real_array(value: Any, name: str, ndim: int, locate: Locate | None = None) -> Array:
    """Check the kind and the rank of `value`; it keeps its dtype."""
    if value is None:
        raise ValueError(f"{name} is required")
    array = to_numpy(value, name)
    reason = ""
    if array.dtype.kind in "OV":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            reason = f" ({error})"
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}"
        has_text = array.dtype.kind in "OSUT" and array.ndim and array.size
        if has_text and (faults := np.vectorize(_is_no_number)(array)).any():
            found = f"{array[faults].tolist()[0]!r}, {(locate or partial(place, value))(faults)}"
        raise TypeError(f"{name} must hold real numbers, got {found}{reason}")
    if array.ndim != ndim:
        raise ValueError(
            f"{name} must be {ndim}-dimensional, got shape {array.shape}. Reshape your data."
        )
    return array


def _is_no_number(cell: Any) -> bool:
    try:
        np.float64(cell)
    except (TypeError, ValueError):
        return True
    return False


def _torch_cells(value: Any) -> Any:
    return value.detach().to_sparse_coo().coalesce()


def _stored_cells(value: Any) -> Any:
    """Return a COO copy with the stored zeros, which SciPy drops from the diagonal format."""
    if value.format != "dia":
        return value.tocoo(copy=True)
    numbers = 1 + np.arange(value.data.size).reshape(value.data.shape)
    cells = sp.dia_matrix((numbers, value.offsets), value.shape).tocoo()
    cells.data = value.data.ravel()[cells.data - 1]
    return cells


def cost_array(value: Any, name: str, ndim: int = 2) -> Array:
    """A matrix of costs, or a stack. The cells that a sparse one does not store are forbidden."""
    if not is_sparse(value):
        refuse_row_numbers(value, name)
        return real_array(value, name, ndim)
    if sp.issparse(value):
        cells = _stored_cells(well_formed(value, name))
        cells.sum_duplicates()
        places, data = getattr(cells, "coords", None) or (cells.row, cells.col), cells.data
    else:
        cells = _torch_cells(value)
        places, data = tuple(to_numpy(cells.indices(), name)), cells.values()
    costs = np.full(tuple(cells.shape), np.inf)
    costs[places] = real_array(data, name, data.ndim)
    return real_array(costs, name, ndim)


def finite_array(
    value: Any, name: str, ndim: int, *, signed: bool = True, locate: Locate | None = None
) -> Array:
    """Return `value` as finite, C-ordered float64. It may share the caller's memory."""
    locate = locate or partial(place, value)
    array = np.require(real_array(value, name, ndim, locate), np.float64, ["C", "A"])
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    low, high = array.min(), array.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        raise ValueError(f"{name} contains NaN or infinity, {locate(~np.isfinite(array))}")
    if low < 0 and not signed:
        raise ValueError(f"{name} must be non-negative, but is not, {locate(array < 0)}")
    return array


def checked_sparse(
    value: Any, name: str, *, signed: bool, locate: Locate | None = None
) -> sp.csr_matrix:
    """A float64 copy."""
    if value.dtype.kind not in "biuf" or value.ndim != 2:
        raise TypeError(f"{name} must be a matrix of real numbers, got dtype {value.dtype}")
    value = well_formed(value, name)
    # Other formats add up their duplicates on the way, which could overflow a narrow type.
    plain = value.format == "csr" and value.dtype == np.float64
    matrix = sp.csr_matrix(value if plain else value.astype(np.float64), copy=plain)

    def locate_entry(faults: Array) -> str:
        mask = sp.csr_matrix((faults, matrix.indices, matrix.indptr), matrix.shape)
        return (locate or partial(place, None))(mask)

    if matrix.nnz:
        finite_array(matrix.data, name, 1, signed=signed, locate=locate_entry)
    return matrix


def matrix_of(value: Any, name: str) -> Any:
    """The samples of an ``AnnData``, or its sparse matrix on disk. Others pass as they are."""
    if hasattr(value, "var_names") and (value := getattr(value, "X", None)) is None:
        raise ValueError(f"{name} has no matrix in .X; pass one of its layers or embeddings")
    return value.to_memory() if hasattr(value, "to_memory") else value


def features(value: Any, name: str) -> Features:
    """Return finite float64 samples. Dense ones may share the caller's memory."""
    value, locate = matrix_of(value, name), partial(place, value)
    if hasattr(value, "__dask_graph__"):  # its blocks may be sparse
        value = value.compute()
    if sp.issparse(value) and max(SMALL_CELLS, value.nnz / FULL_SHARE) < math.prod(value.shape):
        matrix = checked_sparse(value, name, signed=True, locate=locate)
        matrix.sum_duplicates()
        return matrix
    if getattr(value, "dtype", None) != np.float64:
        size = 8 * math.prod(getattr(value, "shape", ()))
        require_memory(size, f"Reading {name} as float64", FEWER_FEATURES)
    return finite_array(value, name, 2, locate=locate)


def require_copies(parts: list[Features], copies: float) -> None:
    """Refuse features of which that many `copies` would not fit."""
    size = sum(12 * X.nnz if sp.issparse(X) else X.nbytes for X in parts)
    task = f"Working on {sum(X.shape[0] for X in parts)} samples of Xs and Xt"
    require_memory(copies * size, f"{task} with {parts[0].shape[1]} features", FEWER_FEATURES)


def dense(X: Features) -> Array:
    return X.toarray() if sp.issparse(X) else X


def weight_matrix(value: Any, name: str) -> Any:
    """Return square, non-negative weights as float64: CSR if sparse, or else an array."""
    if sp.issparse(value):
        matrix = checked_sparse(value, name, signed=False)
    else:
        matrix = finite_array(value, name, 2, signed=False)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}")
    return matrix


def masses(value: Any, name: str, size: int) -> Array:
    """Return sample weights as a new array; ``None`` and ``[]`` mean uniform."""
    if value is None or real_array(value, name, 1).size == 0:
        return np.full(size, 1 / size)
    array = finite_array(value, name, 1, signed=False)
    if len(array) != size:
        raise ValueError(f"{name} has {len(array)} entries, but there are {size} samples")
    if not 0 < array.sum() < np.inf:
        raise ValueError(f"{name} must have a positive, finite total mass")
    # Half precision cannot write 1 / size well enough for the masses to reach their total.
    dtype, total = str(getattr(value, "dtype", "")).removeprefix("torch."), array.sum()
    if dtype in HALF_PRECISION:
        relative, absolute = HALF_PRECISION[dtype]
        if abs(total - round(total)) <= relative * total + absolute * size and round(total):
            return array * (round(total) / total)
    return array.copy()


def number(value: Any, name: str, *, positive: bool = False, infinite: bool = False) -> float:
    """Return a non-negative scalar as a float."""
    array = to_numpy(value, name)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(array)
    if not (result > 0 if positive else result >= 0) or (math.isinf(result) and not infinite):
        kind = ("" if infinite else "finite and ") + ("positive" if positive else "non-negative")
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return result


def count(value: Any, name: str) -> int:
    """Return a positive whole number; floats such as ``1e5`` pass, as in POT."""
    result = number(value, name, positive=True)
    if not result.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return int(result)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def is_auto(value: Any, name: str) -> bool:
    return isinstance(value, str) and bool(choice(value, name, ("auto",)))


@dataclass(frozen=True)
class Output:
    """The kind of array to hand back: that of the first foreign input, or else NumPy's."""

    like: Any = None

    @classmethod
    def of(cls, **inputs: Any) -> Output:
        foreign = {name: value for name, value in inputs.items() if is_foreign(value)}
        if len({get_backend(value).__name__ for value in foreign.values()}) > 1:
            raise TypeError(f"{', '.join(foreign)} must come from one array library")
        for value in foreign.values():
            value = _torch_cells(value).values() if is_sparse(value) else value
            return cls(value if "float" in str(value.dtype) else value[:0] * 1.0)
        return cls()

    @property
    def nx(self) -> Any:
        return NumpyBackend() if self.like is None else get_backend(self.like)

    def __call__(self, value: Array | float) -> Any:
        if self.like is None:
            return value
        return self.nx.from_numpy(np.asarray(dense(value)), type_as=self.like)


def same_total(a: Array, b: Array) -> bool:
    """Compare relatively, or absolutely as ``ot.emd`` does."""
    return bool(abs(a.sum() - b.sum()) <= MASS_TOLERANCE * max(b.sum(), 1))


def pair(value: Any, name: str) -> tuple[Any, Any]:
    """For the source and the target. Tensors stay tensors."""
    shape = (len(value),) if isinstance(value, (list, tuple)) else to_numpy(value, name).shape
    if shape not in ((), (2,)):
        raise ValueError(f"{name} must be None, a number or a pair, got shape {shape}")
    first, second = value if shape else (value, value)
    return first, second


def relaxation(reg_m: Any, name: str = "reg_m") -> tuple[float, float]:
    """Return the penalties on the two marginals, with inf for an exact one."""
    if reg_m is None:
        return math.inf, math.inf
    first, second = (number(x, name, positive=True, infinite=True) for x in pair(reg_m, name))
    return first, second


def as_reg_m(unbalanced: Any, kind: Any, reg_m: Any) -> Any:
    """The penalty that ``ot.solve``'s two arguments ask for; `reg_m` if they ask for none."""
    if unbalanced is None:
        return reg_m
    if reg_m is not None:
        raise ValueError("unbalanced and reg_m both relax the marginals; pass one of them")
    if getattr(unbalanced, "ndim", 1) and hasattr(unbalanced, "__len__") and len(unbalanced) == 1:
        [unbalanced] = unbalanced
    if min(relaxation(unbalanced, "unbalanced")) < math.inf and str(kind).lower() != "l2":
        raise ValueError(
            f'unbalanced_type={kind!r} is not available: pass unbalanced_type="L2", which charges '
            "unbalanced / 2 times the squared errors of the marginals"
        )
    return unbalanced


def require_known_format(stored: int, newest: int, what: str) -> None:
    if stored > newest:
        raise ValueError(f"this {what} is stored in format {stored}; upgrade ot_son")


def has_methods(estimator: Any, *needed: str) -> bool:
    """Whether it is an instance with those methods, and not its class."""
    return not isinstance(estimator, type) and all(hasattr(estimator, name) for name in needed)


@dataclass(frozen=True)
class Options:
    """The checked options of a solve."""

    method: str
    max_iter: int
    tol: float
    threads: int | None
    seed: int
    verbose: bool
    warn: bool

    @classmethod
    def checked(
        cls, method: Any = "auto", *, max_iter: Any, tol: Any, n_threads: Any, random_state: Any,
        verbose: Any = False, warn: Any = True,
        names: Sequence[str] = ("max_iter", "tol", "n_threads"),
    ) -> Options:  # fmt: skip
        """`names` are those that the caller has for `max_iter`, `tol` and `n_threads`."""
        return cls(
            method="auto" if method is None else choice(method, "method", METHODS),
            max_iter=MAX_ITER if max_iter is None else count(max_iter, names[0]),
            tol=TOL if tol is None else number(tol, names[1]),
            threads=thread_count(n_threads, names[2]),
            seed=_seed(random_state),
            verbose=bool(verbose),
            warn=bool(warn),
        )


def thread_count(threads: Any, name: str = "n_threads") -> int | None:
    """Return the most threads to use, or None for all."""
    all_cores = threads is None or (np.isscalar(threads) and threads in ("max", -1))
    return None if all_cores else count(threads, name)


def _seed(random_state: Any) -> int:
    drawn = generator(random_state).integers(2**63)
    return int(random_state if isinstance(random_state, (int, np.integer)) else drawn)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer or a NumPy generator, "
            f"got {random_state!r}"
        ) from None


@contextmanager
def stages(names: Sequence[str], verbose: bool) -> Iterator[Callable[[str], None]]:
    """Show a progress bar if `verbose`, and give the function that begins a later stage."""
    if not verbose:
        yield lambda _: None
        return
    with tqdm(total=len(names), desc=names[0], unit="stage") as bar:

        def begin(stage: str) -> None:
            bar.update(names.index(stage) - bar.n)
            bar.set_description(stage)

        yield begin
        bar.update(len(names) - bar.n)
