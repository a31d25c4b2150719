"""One runner for `populate`, `mock` and `fit`: progress, resuming, Dask and the final file."""

from ._job import Job, Outcome, RunOptions, fingerprint_files
from ._runner import run

__all__ = ["Job", "Outcome", "RunOptions", "fingerprint_files", "run"]
