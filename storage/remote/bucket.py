"""The objects under one prefix of a bucket. Every failure is a `StoreError` that names the cause and the cure."""

import base64
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from storage.store import StoreError

try:
    import boto3
    import botocore.session
    from botocore import exceptions
    from botocore.config import Config
except ImportError:
    raise StoreError(
        "Object storage needs the `s3` extra. In the source folder: pip install -c constraints.txt -e '.[s3]'"
    ) from None

LARGEST_PUT = 2**30
"""Larger files go in parts. S3 takes no more than five times this in one request."""

_URL = re.compile(r"s3://([A-Za-z0-9][\w.-]{1,254})((?:/[^\x00-\x1f/]+)*)/*", re.ASCII | re.IGNORECASE)
_REFUSALS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "AccessDenied", "ExpiredToken", "InvalidToken", "403")
_KEYS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"


class Stored(NamedTuple):
    size: int
    etag: str


def parse(url: str) -> tuple[str, str]:
    """The bucket, and the prefix with a slash at its end unless it is empty. Raises `ValueError`."""
    match = _URL.fullmatch(url)
    if match is None or {".", ".."} & set(match[2].split("/")):
        shown = re.sub(r"(?<=://).*@", "[hidden]@", url)
        raise ValueError(f"{shown!r} is not an address like s3://bucket/prefix.")
    return match[1], f"{match[2]}/"[1:]


class Bucket:
    """Keys are relative to the prefix."""

    def __init__(self, url: str) -> None:
        try:
            self.name, self.prefix = parse(url)
        except ValueError as error:
            raise StoreError(str(error)) from None
        self.url = f"s3://{self.name}/{self.prefix}".removesuffix("/")
        try:
            self._client = _client()
        except (exceptions.BotoCoreError, ValueError) as error:
            raise StoreError(f"The AWS_* settings cannot be used: {error}. Check them.") from None

    def objects(self, folder: str) -> dict[str, Stored]:
        """All that are below a folder, at any depth."""
        return {
            entry["Key"].removeprefix(self.prefix): Stored(entry["Size"], entry["ETag"].strip('"'))
            for entry in self._list(folder, "Contents")
        }

    def folders(self, folder: str) -> list[str]:
        return [entry["Prefix"].split("/")[-2] for entry in self._list(folder, "CommonPrefixes", Delimiter="/")]

    def get(self, key: str) -> bytes | None:
        with self._explained():
            try:
                return bytes(self._client.get_object(**self._at(key))["Body"].read())
            except self._client.exceptions.NoSuchKey:
                return None

    def get_range(self, key: str, etag: str, start: int, end: int) -> bytes:
        """Fails if the object has been replaced, so that no reader mixes two versions."""
        with self._explained():
            reply = self._client.get_object(**self._at(key), IfMatch=f'"{etag}"', Range=f"bytes={start}-{end - 1}")
            return bytes(reply["Body"].read())

    def download(self, key: str, path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(self._chunks(key))

    def put(self, key: str, data: bytes, *, only_if_new: bool = False) -> None:
        condition = {"IfNoneMatch": "*"} if only_if_new else {}
        with self._explained():
            try:
                self._client.put_object(**self._at(key), Body=data, ContentMD5=_header(_md5(data)), **condition)
            except exceptions.ClientError as error:
                if _code(error) != "PreconditionFailed":
                    raise

    def upload(self, key: str, file: IO[bytes]) -> Stored:
        """The object appears whole or not at all, and is checked once it has."""
        size, md5 = _measure(file)
        with self._explained():
            if size > LARGEST_PUT:
                self._client.upload_fileobj(file, **self._at(key))
            else:
                self._client.put_object(**self._at(key), Body=file, ContentMD5=_header(md5))
            head = self._client.head_object(**self._at(key))
        stored = Stored(head["ContentLength"], head["ETag"].strip('"'))
        if not self._matches(key, stored, size, md5):
            raise StoreError(f"{self.url}/{key} differs from what was just sent. Check the server, and sync again.")
        return stored

    def holds(self, key: str, stored: Stored, file: IO[bytes]) -> bool:
        return stored.size == file.seek(0, os.SEEK_END) and self._matches(key, stored, *_measure(file))

    def delete(self, key: str) -> None:
        with self._explained():
            self._client.delete_object(**self._at(key))

    def _matches(self, key: str, stored: Stored, size: int, md5: str) -> bool:
        if stored.size != size or stored.etag == md5:
            return stored.size == size
        # The ETag of an object that is encrypted, or came in parts, is not its MD5.
        digest = hashlib.md5(usedforsecurity=False)
        for chunk in self._chunks(key):
            digest.update(chunk)
        return digest.hexdigest() == md5

    def _chunks(self, key: str) -> Iterator[bytes]:
        with self._explained(), closing(self._client.get_object(**self._at(key))["Body"]) as body:
            yield from body.iter_chunks(2**20)

    def _list(self, folder: str, part: str, **options: str) -> Iterator[Any]:
        paginator = self._client.get_paginator("list_objects_v2")
        with self._explained():
            for page in paginator.paginate(Bucket=self.name, Prefix=f"{self.prefix}{folder}/", **options):
                yield from page.get(part, ())

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self.name, "Key": self.prefix + key}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        server = re.sub(r"(?<=://).*@", "", self._client.meta.endpoint_url)
        try:
            yield
        except exceptions.ClientError as error:
            raise StoreError(self._why(error, server)) from None
        except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError):
            raise StoreError(f"There are no keys for {self.url}. Set {_KEYS}.") from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError) as error:
            raise StoreError(
                f"{server} cannot be reached or stopped answering ({type(error).__name__}). "
                "Check the server and AWS_ENDPOINT_URL, and try again."
            ) from None
        except exceptions.BotoCoreError as error:
            raise StoreError(f"{self.url}: {error}. Check the address and the AWS_* settings.") from None

    def _why(self, error: Any, server: str) -> str:
        code = _code(error)
        if code == "NoSuchBucket":
            return f"There is no bucket {self.name!r} at {server}. Create it, or check the address."
        if code in _REFUSALS:
            return f"{server} refused the keys ({code}). Check {_KEYS}, and that they may use {self.url}."
        if code in ("PreconditionFailed", "NoSuchKey", "InvalidRange"):
            return f"A sync replaced a file in {self.url} while it was being read. Try again."
        return f"{server} failed a request for {self.url} ({code}). Check the server and its region, and try again."


def _client() -> Any:
    core = botocore.session.get_session()
    has_own_server = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT_URL_S3")
    if has_own_server and "AWS_EC2_METADATA_DISABLED" not in os.environ:
        core.get_component("credential_provider").remove("iam-role")  # EC2's metadata has no keys for that server
    config = Config(
        connect_timeout=10,
        retries={"mode": "standard"},
        max_pool_connections=64,
        # Not every server understands the newer checksums. Each upload carries its MD5 instead.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    session = boto3.Session(botocore_session=core, region_name=os.environ.get("AWS_REGION") or None)
    return session.client("s3", config=config)


def _code(error: Any) -> str:
    return str(error.response.get("Error", {}).get("Code"))


def _measure(file: IO[bytes]) -> tuple[int, str]:
    digest = hashlib.md5(usedforsecurity=False)
    file.seek(0)
    while chunk := file.read(2**20):
        digest.update(chunk)
    size = file.tell()
    file.seek(0)
    return size, digest.hexdigest()


def _md5(data: bytes) -> str:
    return hashlib.md5(data, usedforsecurity=False).hexdigest()


def _header(md5: str) -> str:
    return base64.b64encode(bytes.fromhex(md5)).decode()
