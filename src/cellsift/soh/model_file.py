"""The model file: a zip of one JSON manifest and `.npy` arrays. Nothing in it is code.

A record is stored as its dataclass's fields. If you rename a class or a field, keep its stored name in `_STORED_AS`.
A field with a default may be absent, as in a file from before it was added.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.errors import InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import Estimator
from cellsift.core.version import __version__
from cellsift.fast_tests import stored_version
from cellsift.soh.estimators import ESTIMATORS
from cellsift.soh.model import LotRecord, Model, Submodel, TrainingSet, finite, novelty_inputs, select_features
from cellsift.soh.predictors import FittedRegressor, require

# The records and the fields that are not stored under their own names.
_STORED_AS = {
    "TrainingSet": "Examples",
    "Submodel": "Member",
    "Component": "Part",
    "training_sets": "examples",
    "submodels": "members",
    "held_out_estimates": "left_out",
    "held_out_distances": "left_out_distance",
    "check_estimates": "replay",
    "repeats": "tests",
    "components": "parts",
    "feature_sets": "views",
}
_DTYPES: Mapping[Any, np.dtype[Any]] = {Array: np.dtype(np.float64), Indices: np.dtype(np.intp), Mask: np.dtype(bool)}

FORMAT_VERSION = 3
_MANIFEST = "manifest.json"
_UPGRADE = "Upgrade cellsift to use it"
NOT_STORED = Message(
    "model-not-stored",
    "A model with your own estimator gets no model file, since such a file holds no code",
    "Keep the result's `model` while Python runs, or leave out {@estimator}",
)
MAX_UNPACKED_BYTES = 1 << 30  # our own choice: far above any real model, and it stops a zip bomb


def _stored(name: str) -> str:
    return _STORED_AS.get(name, name)


def _encoded(value: Any, entries: dict[str, bytes]) -> Any:
    """The value as JSON data. Each array is added to the zip's `entries`, and its name there stands for it."""
    if isinstance(value, np.ndarray):
        np.save(data := io.BytesIO(), np.ascontiguousarray(value), allow_pickle=False)
        entries[name := f"{len(entries)}.npy"] = data.getvalue()
        return name
    if is_dataclass(value):
        own = {_stored(field.name): getattr(value, field.name) for field in fields(value)}
        value = {"type": _stored(type(value).__name__), **own}
    if isinstance(value, Mapping):
        return {key: _encoded(item, entries) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_encoded(item, entries) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, declared: Any, archive: zipfile.ZipFile) -> Any:
    """The value as the type that its field declares. A file can choose no other."""
    if declared in _DTYPES:
        return value if isinstance(value, np.ndarray) else _load_array(archive, value, _DTYPES[declared])
    if get_origin(declared) is tuple:
        return tuple(_decoded(item, get_args(declared)[0], archive) for item in value)
    if get_origin(declared) is Mapping:
        return {key: _decoded(item, get_args(declared)[1], archive) for key, item in value.items()}
    declared = {Estimator: str, Any: object}.get(declared, declared)  # the user's own estimator is never stored
    choices = get_args(declared) if isinstance(declared, UnionType) else (declared,)
    records = {_stored(kind.__name__): kind for kind in choices if is_dataclass(kind) and isinstance(kind, type)}
    if records:
        require(records.get(value["type"]) not in (None, FittedRegressor), "a record is of the wrong type")
        record: Any = records[value["type"]]
        types = get_type_hints(record)
        names = (field.name for field in fields(record) if _stored(field.name) in value or field.default is MISSING)
        return record(**{name: _decoded(value[_stored(name)], types[name], archive) for name in names})
    number = float(value) if float in choices and isinstance(value, int) else value
    require(isinstance(number, choices), "a value is of the wrong type")
    return number


def _from_format_2(model: dict[str, Any]) -> dict[str, Any]:
    """A manifest's model with what format 3 added. Its predictors have no processes, so need no half-widths."""
    members = [member | {"held_out_half_widths": member["left_out_distance"]} for member in model["members"]]
    return model | {"members": members}


def _from_format_1(model: dict[str, Any]) -> dict[str, Any]:
    """A manifest's model with what format 2 added. Its references count as one lot, of which nothing else is known."""
    cells, no_tests = len(model["references"]["cell_id"]), np.empty(0, np.intp)
    return model | {
        "references": model["references"] | {"lot": np.zeros(cells, np.intp)},
        "lot": model["lot"] | {"distances": np.empty(0)},
        "track_record": [_encoded(LotRecord("", cells, no_tests, {}), {}) | {"fingerprints": no_tests}],
    }


def can_be_stored(model: Model) -> bool:
    return isinstance(model.estimator, str)


def model_bytes(model: Model) -> bytes:
    """The content of the model's file. The same model always gives the same bytes."""
    if not can_be_stored(model):
        raise UsageError(NOT_STORED)
    entries: dict[str, bytes] = {}
    manifest = {"format": "cellsift model", "format_version": FORMAT_VERSION, "version": __version__}
    manifest["model"] = _encoded(model, entries)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)
        for name, data in entries.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def load_model(path: Path) -> Model:
    """Read a model file, and check that it still gives the estimates that were stored with it.

    Raises `InputError` if the file is missing or damaged, or needs a later cellsift.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
            require(unpacked_bytes <= MAX_UNPACKED_BYTES, "it unpacks to over 1 GB")
            manifest = json.loads(archive.read(_MANIFEST))
            require(manifest["format"] == "cellsift model", "it is another kind of file")
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError("later-model", "the model was made by a later cellsift", _UPGRADE, place=path)
            stored = manifest["model"]
            for upgrade in (_from_format_1, _from_format_2)[max(manifest["format_version"] - 1, 0) :]:
                stored = upgrade(stored)
            model: Model = _decoded(stored, Model, archive)
        _check(model, path)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        cause = "the model cannot be opened ({reason})"
        raise InputError("unreadable-model", cause, "Check the path", place=path, reason=error.strerror) from error
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, LookupError, AttributeError,
        RuntimeError, MemoryError,
    ) as error:  # fmt: skip
        reason = "a part is missing" if isinstance(error, KeyError) else str(error).lower()[:100] or "it is cut off"
        cause = "the model file is damaged, or is no cellsift model ({reason})"
        remedy = "Copy it again, or fit a new one with {@reference}"
        raise InputError("damaged-model", cause, remedy, place=path, reason=reason) from error
    return model


def _load_array(archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any]) -> np.ndarray:
    header = io.BytesIO(data := archive.read(name))
    np.lib.format.read_magic(header)
    shape, _, stored = np.lib.format.read_array_header_1_0(header)
    # Checked before loading, because NumPy would set aside whatever size the header claims.
    size = np.prod(shape, dtype=object) * stored.itemsize
    require(stored.kind == dtype.kind and size <= len(data), "an array is wrong")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False), dtype=dtype)


def _check(model: Model, path: Path) -> None:
    require(model.submodels and model.estimator in ESTIMATORS and 0 <= model.seed < 2**32, "it is incomplete")
    require(model.lot.class_centres.shape[1:] == (2,), "its classes are wrong")
    require(model.references.lot.max() < len(model.track_record), "its track record is cut short")
    require(model.lot.distances.ndim == 1 and np.isfinite(model.lot.distances).all(), "its distances are wrong")
    below, above = model.lot.picked_variances
    require(0 <= below < np.inf and 0 <= above < np.inf, "its allowance for picked references is wrong")
    require(all(len(pair) == 2 for pair in model.lot.resistance_mohm.values()), "its resistances are wrong")
    for name, training_set in model.training_sets.items():
        if (test := stored_version(name, training_set.version)) is None:
            cause = "this cellsift does not know the model's {test} test"
            raise InputError("unknown-model-test", cause, _UPGRADE, place=path, test=name)
        test.recipe_type.model_validate(training_set.recipe)
    for submodel in model.submodels:
        require(_replays(submodel, model.training_sets[submodel.test]), "it no longer gives its stored estimates")


def _replays(submodel: Submodel, data: TrainingSet) -> bool:
    """Try it on its first tests. An array of the wrong shape, or a value that is not finite, spoils the result."""
    expected = submodel.check_estimates
    try:
        inputs = select_features(data.inputs, submodel.columns, submodel.rows[: len(expected)])
        estimates, half_widths = submodel.predictor.with_half_widths(inputs)
        widening = submodel.widening(distances := submodel.neighbourhood.distance(novelty_inputs(inputs)), half_widths)
        return len(expected) > 0 and finite(distances, widening) and np.allclose(estimates, expected, rtol=1e-6)
    except (ValueError, IndexError, StopIteration):
        return False
