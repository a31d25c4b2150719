import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from diffstar_core._compute import enable_x64
from diffstarpop._galaxies import _programs
from diffstarpop._galaxies._programs import StoredJit


class Line(NamedTuple):
    slope: np.ndarray
    offset: None = None


X = np.arange(3, dtype=np.float32)


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """Turns the cache on for `StoredJit` alone, and lists the traces of `new_process`'s function."""
    monkeypatch.setattr(_programs, "_cache_folder", lambda: tmp_path)
    return []


def new_process(traces, x=X, power=2):
    def curve(line, x, *, power):
        traces.append(power)
        return {"y": line.slope * x**power}

    return StoredJit(curve)(Line(np.float32(2)), x, power=power)["y"]


def test_a_second_process_traces_nothing(traces):
    assert new_process(traces).tolist() == new_process(traces).tolist() == [0, 2, 8]
    assert len(traces) == 1


def test_options_shapes_precision_and_source_each_get_their_own_program(traces, monkeypatch):
    new_process(traces)
    assert new_process(traces, power=3).tolist() == [0, 2, 16]
    assert new_process(traces, X[:2]).tolist() == [0, 2]
    with enable_x64(True):
        assert new_process(traces, X.astype(float)).dtype == np.float64
    monkeypatch.setattr(_programs, "_environment", lambda: ("edited",))
    new_process(traces)
    assert len(traces) == 5


def test_a_damaged_program_is_made_again(traces, tmp_path):
    new_process(traces)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-20])
    assert new_process(traces).tolist() == new_process(traces).tolist() == [0, 2, 8]
    assert len(traces) == 2


def test_a_program_that_jax_has_compiled_before_is_stored_with_its_code(traces, tmp_path, monkeypatch):
    """JAX's own cache is on in all tests. Here it is written too, as by a release that lacks our switch."""
    monkeypatch.setattr(_programs, "compile_lowered", lambda lowered, lean: lowered.compile())
    x = np.arange(11, dtype=np.float32)
    new_process(traces, x, power=5)
    next(tmp_path.iterdir()).unlink()
    new_process(traces, x, power=5)
    assert new_process(traces, x, power=5).tolist() == (2 * x**5).tolist()
    assert len(traces) == 2


def test_another_processor_gets_its_own_program(traces, monkeypatch):
    new_process(traces)
    monkeypatch.setattr(_programs, "_processor", lambda: "flags: sse2")
    monkeypatch.setattr(_programs, "_environment", _programs._environment.__wrapped__)
    new_process(traces)
    assert len(traces) == 2


def test_without_a_cache_each_process_traces(traces, monkeypatch):
    monkeypatch.setattr(_programs, "_cache_folder", lambda: None)
    assert new_process(traces).tolist() == new_process(traces).tolist() == [0, 2, 8]
    assert len(traces) == 2


def test_a_folder_that_cannot_be_written_is_harmless(traces, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(_programs, "_cache_folder", lambda: tmp_path / "file" / "cache")
    assert new_process(traces).tolist() == [0, 2, 8]


def test_a_call_is_traced_once_and_before_its_rest_compiles(traces, tmp_path):
    @StoredJit
    def double(x):
        traces.append(x.shape)
        return 2 * x

    first, second = double.traced(X), double.traced(X + 1)
    assert len(traces) == 1 and double.is_new(X) and not list(tmp_path.iterdir())
    assert second().tolist() == [2, 4, 6] and first().tolist() == [0, 2, 4]
    assert len(traces) == 1 and not double.is_new(X)


def test_jaxs_own_cache_gets_no_copy(tmp_path):
    code = f"import numpy; from {_programs.__name__} import StoredJit; StoredJit(abs)(numpy.ones(3, 'f4'))"
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | cache, check=True)
    assert [path.suffix for path in tmp_path.glob("*abs*")] == [".program"]
