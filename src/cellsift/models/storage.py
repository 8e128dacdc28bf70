"""The model file: a zip of one JSON manifest and `.npy` arrays. Nothing in it is code.

The manifest spells out the records of `Model`, so their class and field names are the format: never rename one.
"""

import dataclasses
import io
import json
import types
import typing
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellsift.errors import InputError, UsageError
from cellsift.estimators import ESTIMATORS
from cellsift.estimators.predictors import require
from cellsift.models.model import Model, chosen, for_novelty
from cellsift.protocols import test_named
from cellsift.version import __version__

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_MOST_BYTES = 1 << 30


def model_bytes(model: Model) -> bytes:
    """The same model always gives the same bytes."""
    arrays: list[np.ndarray] = []
    manifest = {"format": "cellsift model", "format_version": FORMAT_VERSION, "version": __version__}
    manifest["model"] = _encoded(model, arrays)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            data = io.BytesIO()
            np.save(data, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{number}.npy"), data.getvalue(), zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(np.ascontiguousarray(value))
        return f"{len(arrays) - 1}.npy"
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encoded(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {key: _encoded(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_encoded(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def load_model(path: Path) -> Model:
    try:
        with zipfile.ZipFile(path) as archive:
            require(sum(entry.file_size for entry in archive.infolist()) <= _MOST_BYTES, "it unpacks to more than 1 GB")
            manifest = json.loads(archive.read(_MANIFEST))
            require(manifest["format"] == "cellsift model", "it is another kind of file")
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: the model was made by a later cellsift. Upgrade cellsift to use it.")
            model: Model = _decoded(manifest["model"], Model, archive)
        _check(model, path)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: the model cannot be opened ({error.strerror}). Check the path.") from error
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, LookupError, AttributeError,
        RuntimeError, MemoryError,
    ) as error:  # fmt: skip
        cause = "a part is missing" if isinstance(error, KeyError) else str(error).lower()[:100] or "it is cut off"
        raise InputError(
            f"{path}: the model file is damaged, or is no cellsift model ({cause}). "
            "Copy it again, or fit a new one with --reference."
        ) from error
    return model


def _decoded(value: Any, kind: Any, archive: zipfile.ZipFile) -> Any:
    """Build `value` as the declared `kind`. The file never chooses a type that the declaration does not offer."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        if value is None and type(None) in arguments:
            return None
        named = [option for option in arguments if isinstance(value, dict) and option.__name__ == value["type"]]
        return _decoded(value, (named or arguments)[0], archive)
    if origin is tuple:
        kinds = [arguments[0]] * len(value) if arguments[-1] is Ellipsis else arguments
        return tuple(_decoded(item, own, archive) for item, own in zip(value, kinds, strict=True))
    if origin is Mapping:
        return {key: _decoded(item, arguments[1], archive) for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        # A field that a later release adds with a default is not in earlier files.
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decoded(value[name], own, archive) for name, own in hints.items() if name in value})
    if origin is not None:
        element = arguments[-1]
        return _array(archive.read(value), np.dtype((typing.get_args(element) or (element,))[0]))
    require(isinstance(value, int | float if kind is float else kind), "a value is of the wrong type")
    return kind(value)


def _array(data: bytes, dtype: np.dtype[Any]) -> np.ndarray:
    header = io.BytesIO(data)
    np.lib.format.read_magic(header)
    shape, _, stored = np.lib.format.read_array_header_1_0(header)
    # Checked before loading, because NumPy would set aside whatever size the header claims.
    require(
        stored.kind == dtype.kind and np.prod(shape, dtype=object) * stored.itemsize <= len(data), "an array is wrong"
    )
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False), dtype=dtype)


def _check(model: Model, path: Path) -> None:
    require(model.members and model.estimator in ESTIMATORS and 0 <= model.seed < 2**32, "it is incomplete")
    require(model.lot.class_centres.shape[1:] == (2,), "its classes are wrong")
    for name, examples in model.examples.items():
        try:
            test = test_named(name)
        except UsageError:
            test = None
        if test is None or examples.version != test.version:
            raise InputError(
                f"{path}: this cellsift does not know the model's {name} test. Upgrade cellsift to use it."
            )
        test.recipe_type.model_validate(examples.recipe)
    for member in model.members:
        views = chosen(model.examples[member.test].inputs, member.columns, member.rows[: len(member.replay)])
        member.neighbourhood.distance(for_novelty(views))
        require(
            np.allclose(member.predictor(views), member.replay, rtol=1e-6), "it no longer gives its stored estimates"
        )
