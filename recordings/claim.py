"""The sole right to change the file at a path. The system takes it back if its holder dies."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from packbench.errors import InputError

_PATIENCE_S = 0.5  # a reader holds the claim for a moment, to learn whether the writer lives


@contextmanager
def claim(path: Path, wait_s: float = 0.0) -> Iterator[None]:
    """TimeoutError if another holds it, and other OSErrors if the folder cannot be written."""
    from filelock import FileLock

    lock_file = path.with_name(f"{path.name}.lock")
    with FileLock(lock_file, timeout=wait_s, thread_local=False):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows refuses, and there the release removes it
                lock_file.unlink()


@contextmanager
def claim_output(path: Path, force: bool) -> Iterator[None]:
    """Claim a path that a user named, for a new recording."""
    with ExitStack() as held:
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: is not a file. Name one, such as run.h5.")
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(claim(path, _PATIENCE_S))
        except TimeoutError:
            raise InputError(
                f"{path}: is being written by another run. Choose another name, or wait for it."
            ) from None
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Choose another folder."
            ) from None
        if path.exists() and not force:
            raise InputError(f"{path}: already exists. Choose another name, or add --force.")
        yield
