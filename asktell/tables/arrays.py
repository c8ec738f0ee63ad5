"""Binary files of arrays: NumPy, MATLAB, HDF5, Parquet and Feather, each through its library and never by pickle."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from asktell.errors import AskTellError, InputError, MissingExtraError
from asktell.tables.names import Names
from asktell.tables.sheet import Row, Sheet

MAX_CELLS = 20_000_000

Variables = Iterator[tuple[str, np.ndarray]]


def read_arrays(kind: str, content: bytes, name: str, names: Names, columns: Sequence[str] | None) -> Sheet:
    """A column for each variable that has a value for every run, or one for all. A matrix `X` gives X_0, X_1, …"""
    try:
        variables = list(_LOADERS[kind](io.BytesIO(content)))
    except AskTellError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"{name} cannot be read as a {kind} file ({error}). Save it again, or as CSV.") from None
    found = _columns(variables, name, names)
    labels = [label for label, _ in found]
    if columns and len(columns) != len(labels):
        raise InputError(f"{name} has {len(labels)} columns, not the {len(columns)} of --columns: {labels[:50]}.")
    rows = zip(*(map(_cell, values.tolist()) for _, values in found), strict=True)
    listed = [Row(f"row {number}", cells) for number, cells in enumerate(rows, 1)]
    return Sheet(name, Row("its variables", list(columns or labels)), listed, verbatim=True)


def _columns(variables: list[tuple[str, np.ndarray]], name: str, names: Names) -> list[tuple[str, np.ndarray]]:
    if not variables:
        raise InputError(f"{name} holds no array of numbers or text. Save plain arrays, or CSV.")
    shapes = {label: values.squeeze().shape for label, values in variables if names.meanings(label)}
    if len(set(shapes.values()) - {()}) > 1:  # a field has more axes than the inputs
        shapes = {label: shape[:1] for label, shape in shapes.items()}
    if len(set(shapes.values()) - {()}) > 1:
        raise InputError(f"{name}: the arrays differ in shape: {shapes}. Give each a value for every run.")
    largest = max((values for _, values in variables), key=np.size)
    shape = max(shapes.values()) if shapes else largest.shape[:1]
    count, found = int(np.prod(shape)), []
    for label, values in variables:
        if values.squeeze().shape in (shape, ()):
            found.append((label, np.broadcast_to(values.ravel(), count)))
        elif values.ndim >= 2 and shape == values.shape[:1]:
            _limit(values.size)
            found += [(f"{label}_{index}", column) for index, column in enumerate(values.reshape(count, -1).T)]
    _limit(count * len(found))
    return found


def _cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else value if isinstance(value, str | int | float) else str(value)


def _limit(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"The file has over {MAX_CELLS:,} values. Save just the runs, or split it.")


def _leaves(label: str, value: Any) -> Variables:
    """The arrays in `value`, with the fields of structures under their own names."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = {field: [item[field] if np.size(item[field]) else None for item in value] for field in value[0]}
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _leaves(field, item)
    elif isinstance(value, list):
        yield label, np.fromiter(value, object)
    elif (array := np.asarray(value)).dtype.names:
        yield from _leaves(label, {field: array[field] for field in array.dtype.names or ()})
    else:
        yield label, array


def _numpy(file: io.BytesIO) -> Variables:
    loaded = np.load(file, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        yield from _leaves("column", loaded)
        return
    for label in loaded.files:
        try:
            yield from _leaves(label, loaded[label])
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            yield label, np.array("Python objects, which only pickle could load")


def _matlab(file: io.BytesIO) -> Variables:
    from scipy.io import loadmat, matlab

    for label, value in loadmat(file, simplify_cells=True).items():
        if isinstance(value, matlab.MatlabOpaque):
            raise ValueError("only MATLAB can read its tables and strings; use table2struct or writetable")
        if not label.startswith("__"):
            for field, array in _leaves(label, value):
                yield field, np.char.rstrip(array) if array.dtype.kind == "U" else array  # rows of text are padded


def _hdf5(file: io.BytesIO) -> Variables:
    try:
        import h5py
    except ImportError:
        raise MissingExtraError.of("Reading HDF5 and MATLAB 7.3 files", "h5py", "hdf5") from None
    with h5py.File(file) as root:
        paths: list[str] = []
        root.visit(paths.append)
        found = [root[path] for path in paths if not path.startswith("#") and isinstance(root[path], h5py.Dataset)]
        for dataset in (each for each in found if each.size and each.size <= MAX_CELLS and not each.external):
            label, kind = dataset.name.rpartition("/")[2], dataset.attrs.get("MATLAB_class")
            if kind == b"char":
                yield label, np.array(["".join(map(chr, codes)).rstrip() for codes in dataset[()].T])
            elif "MATLAB_object_decode" in dataset.attrs or "MATLAB_empty" in dataset.attrs:
                yield label, np.array("a MATLAB object, or an empty array")
            else:
                yield from _leaves(label, dataset[()].T if kind else dataset[()])  # MATLAB stores by column


def _arrow(file: io.BytesIO) -> Variables:
    try:
        from pyarrow import feather, parquet, types
    except ImportError:
        raise MissingExtraError.of("Reading Parquet and Feather files", "pyarrow", "parquet") from None
    if file.getvalue().startswith(b"PAR1"):
        opened = parquet.ParquetFile(file)
        _limit(opened.metadata.num_rows * opened.metadata.num_columns)
        table = opened.read(use_threads=False)
    else:
        table = feather.read_table(file, use_threads=False)
    for label, column in zip(table.column_names, table.columns, strict=True):
        values = column.cast("float64") if types.is_decimal(column.type) else column
        yield label, np.fromiter(values.to_pylist(), object)


_LOADERS = {"NumPy": _numpy, "MATLAB": _matlab, "HDF5": _hdf5, "Parquet": _arrow, "Feather": _arrow}
