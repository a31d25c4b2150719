"""The file from which an interrupted calibration resumes."""

import json
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from diffstarpop import DiffstarPopWarning, InputError
from diffstarpop._support import PathLike, atomic_output

from .._objective import BUILT_IN_KEY
from ._training import State

FORMAT_VERSION = 1
STEPS, FIRST_STEPS = 800, 1200


def _leaves(state: State) -> dict[str, np.ndarray]:
    named = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(x) for path, x in named}


def save_checkpoint(path: Path, state: State, fingerprint: Mapping[str, str]) -> None:
    """Replace the checkpoint, in one step that a crash cannot leave half done."""
    content = {"format_version": FORMAT_VERSION, "fingerprint": json.dumps(fingerprint), **_leaves(state)}
    with atomic_output(path, True) as temporary, temporary.open("wb") as file:
        np.savez(file, **content)  # type: ignore[arg-type]


def read_checkpoint(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Its arrays by name, and the fingerprint of the run that wrote it."""
    try:
        with np.load(path) as archive:
            content = dict(archive)
        version, fingerprint = int(content.pop("format_version")), json.loads(str(content.pop("fingerprint")))
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, TypeError):
        raise InputError(f"{path}: not a calibration's checkpoint; pass --overwrite to start again") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}: upgrade diffstarpop")
    return content, fingerprint


def load_checkpoint(path: Path, blank: State, fingerprint: Mapping[str, str]) -> State:
    """The stored state, if it belongs to this run. `blank` is the state that the run starts from."""
    content, stored = read_checkpoint(path)
    changed = [name for name in fingerprint if stored.get(name) != fingerprint[name]]
    if BUILT_IN_KEY in fingerprint and BUILT_IN_KEY not in stored:
        # The first release hashed the built-in halos' last digits, and drew early subhalos otherwise.
        excused = {"halos", "cosmology or volume"}.intersection(changed)
        changed = [name for name in changed if name not in (BUILT_IN_KEY, *excused)]
        if excused and not changed:
            message = f"{path} is of an earlier release, so its halos and cosmology cannot be checked"
            warnings.warn(message, DiffstarPopWarning, stacklevel=2)
    expected = _leaves(blank)
    if not changed and {k: x.shape for k, x in content.items()} != {k: x.shape for k, x in expected.items()}:
        changed = ["optimizer"]
    if changed:
        raise InputError(
            f"{path}: cannot resume, since these differ from the interrupted run's: {', '.join(changed)}. "
            "Repeat its command, or pass --overwrite without --resume to start again"
        )
    state = jax.tree.unflatten(jax.tree.structure(blank), [content[name] for name in expected])
    return state._replace(step=int(state.step), misfit=float(state.misfit))


def _to_resume(path: PathLike | None, resume: bool) -> dict[str, str] | None:
    """The fingerprint of the run to be resumed, if there is one."""
    return read_checkpoint(Path(path))[1] if resume and path is not None and Path(path).is_file() else None


def resumes_exactly(path: PathLike | None, resume: bool) -> bool:
    """Whether the run to be resumed met each target at its own time and cuts, as all once did."""
    stored = _to_resume(path, resume)
    return stored is not None and stored.get("times") is None


def default_steps(path: PathLike | None, resume: bool) -> int:
    """`STEPS`, unless the run to be resumed began with the first release's default."""
    stored = _to_resume(path, resume)
    return FIRST_STEPS if stored and stored.get("steps") == str(FIRST_STEPS) else STEPS
