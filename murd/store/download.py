"""Fetching one file from a host or a folder, with a checksum, a time-out, retries and a progress bar."""

import logging
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import quote, urljoin

from murd._utils.checksums import sha256
from murd._utils.files import real_path
from murd.errors import MurdError, first_line

TIMEOUT_SECONDS = 30
RETRIES = 2
_LASTING_ANSWERS = (400, 401, 403, 404, 405, 410)  # statuses of HTTP that asking again would not change
_BLOCK = 2**16  # bytes
# A password may hold a slash, so a colon that starts no port also marks what precedes the last @.
_CREDENTIALS = re.compile(r"\w+://([^/]*|[^/:@]*:(?!\d+/).*)@")


class NotServed(MurdError):
    """The host answered, but not with the file."""


def import_pooch() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # in a notebook, of a bar that murd does not use
        import pooch
    return pooch


def is_url(place: object) -> bool:
    return isinstance(place, str) and place.lower().startswith(("http://", "https://"))


def hide_secrets(text: str, place: str) -> str:
    """`text` without the user name, password and query of the URL `place`. A query often holds a token."""
    if credentials := _CREDENTIALS.match(place):
        text = text.replace(f"{credentials[1]}@", "***@")
    if "://" in place and (query := place.partition("?")[2]):
        text = text.replace(f"?{query}", "?***")
    return text


@contextmanager
def hiding_secrets(place: str) -> Iterator[None]:
    """Keep the secrets of `place` out of errors, and out of the causes that a traceback would show."""
    try:
        yield
    except MurdError as error:
        if hide_secrets(place, place) == place:
            raise
        raise MurdError(hide_secrets(str(error), place)) from None


def beside(place: str, relative: str) -> str:
    """The path or URL of `relative`, seen from the file `place`."""
    return urljoin(place, quote(relative)) if is_url(place) else str(Path(place).parent / relative)


def as_place(text: str) -> str:
    return text if is_url(text) else str(real_path(text))


def fetch(place: str, target: Path, checksum: str | None) -> None:
    if is_url(place):
        _download(place, target, checksum)
        return
    try:
        shutil.copyfile(place, target)
    except OSError as error:
        raise MurdError(f"Cannot read {place}: {first_line(error)}.") from error
    check_checksum(target, checksum, place)


def check_checksum(file: Path, checksum: str | None, place: str) -> None:
    if checksum is not None and sha256(file.read_bytes()) != checksum:
        raise _wrong_checksum(place)


def _download(url: str, target: Path, checksum: str | None) -> None:
    import requests

    pooch = import_pooch()
    pooch.get_logger().setLevel(logging.ERROR)
    name = f"{target.name}.download"
    files = pooch.create(target.parent, "", registry={name: checksum}, urls={name: url}, retry_if_failed=RETRIES)
    bar = _Bar(target.name)

    def download(*arguments: Any) -> None:
        try:
            pooch.HTTPDownloader(bar, _BLOCK, timeout=TIMEOUT_SECONDS)(*arguments)
        except requests.HTTPError as error:
            if getattr(error.response, "status_code", None) in _LASTING_ANSWERS:  # pooch would wait, and ask again
                raise NotServed(f"Cannot download {url}: {_cause(error)}.") from error
            raise

    try:
        with bar:
            downloaded = files.fetch(name, downloader=download)
    except requests.RequestException as error:
        raise MurdError(f"Cannot download {url}: {_cause(error)}.") from error
    except ValueError as error:
        raise _wrong_checksum(url) from error
    # pooch's file is for its owner alone. A copy follows the umask, so that a cache can be shared.
    shutil.copyfile(downloaded, target)
    Path(downloaded).unlink()


def _cause(error: Any) -> str:
    from requests import exceptions

    if error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}. Check the address"
    if isinstance(error, exceptions.SSLError):
        if reason := re.search(r"certificate verify failed: ([^(]+)", str(error)):
            return (
                f"the server's certificate is not trusted ({reason[1].strip(' .')}). "
                "If your institution signs its own, name its certificate file in REQUESTS_CA_BUNDLE"
            )
        return "no secure (TLS) connection could be agreed on. Check that the server speaks https"
    if isinstance(error, exceptions.ProxyError):
        return "the proxy failed. Check HTTP_PROXY and HTTPS_PROXY"
    if isinstance(error, exceptions.InvalidURL):
        return "it is not a valid address. In a password, write / as %2F and # as %23"
    if isinstance(error, exceptions.Timeout):
        return f"no answer in {TIMEOUT_SECONDS} s. Check the address and the network"
    if "NameResolutionError" in str(error):
        return "the host's name is not known. Check the address and the network"
    return "the connection failed or was cut. Check the address and the network"


def _wrong_checksum(place: str) -> MurdError:
    return MurdError(f"{place} does not match its SHA-256 checksum, so it was not kept. Tell the zoo's owner.")


class _Bar:
    """Our progress bar, with the interface that pooch expects."""

    def __init__(self, name: str) -> None:
        from murd._utils.progress import progress_bar

        self.total = 0
        self._bar = progress_bar()
        self._line = self._bar.add_task(f"Downloading {name}")

    def __enter__(self) -> "_Bar":
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def update(self, count: int) -> None:
        self._bar.update(self._line, advance=count, total=self.total or None)

    def reset(self) -> None:
        self._bar.update(self._line, completed=0)

    def close(self) -> None:
        if not self._bar.disable:
            self._bar.stop()
