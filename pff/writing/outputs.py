"""Whether an output may be written where the user asked."""

from pathlib import Path

from pff.errors import InputError


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse an output path before the work is done, and leave what is there as it was."""
    existed = path.exists()
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or add --overwrite")
    try:
        path.open("a").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    if not existed:
        path.resolve().unlink()


def check_output(path: Path | None, begins: bytes) -> None:
    """A report may replace an earlier one, which `begins` alike, but never a recording or settings."""
    if path is None:
        return
    check_writable(path, overwrite=True)
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(begins)) not in (begins, b""):
                raise InputError(
                    f"{path} holds something else, which this output would replace; choose another name"
                )


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name ends in .png, .svg or .pdf")
