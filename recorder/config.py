"""Reads `ticklake.toml` as people really save it, and names whatever is wrong with it."""

import codecs
import json
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec

from normalizers.schema import TABLES
from recorder import cron
from recorder.errors import UsageError, suggest
from recorder.paths import expanded
from recorder.settings import Days, ExportSettings, MonitorSettings, Settings, SyncSettings, VenueSettings
from recorder.venues import PROTOCOLS, collector_class
from storage.store import Store

EXPORT_FORMATS = ("parquet", "csv", "tardis", "xlsx")

_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
_KEPT_FOR_EVER = ("instruments", "gaps", "subscriptions")  # their old rows still describe today's
_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_TYPING_SLIPS = {
    "\u201c\u201d\u201e\u2018\u2019": 'That line has curly quotes. Write plain ones: ".',
    "\u00a0\u200b\ufeff": "That line has an invisible character, such as a no-break space. Type it again.",
    "`": "Remove the backticks, which belong to the page that this was copied from.",
    "\\": "Put text with a backslash in single quotes.",
}
_HOMES = {
    "data_dir": "at the top of the file, before any table",
    "name": "at the top of the file, before any table",
    "listen": "under [monitor]",
    "formats": "under [export]",
    "symbols": "under a venue, such as [venues.phemex]",
    "channels": "under a venue, such as [venues.phemex]",
}

T = TypeVar("T")


def load(path: Path) -> Settings:
    path = expanded("-c", path)
    try:
        return parse(_read_toml(_decode(path.read_bytes())), path.absolute())
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist. Write one with `ticklake init`, or name another with -c.") from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def parse(document: dict[str, Any], path: Path) -> Settings:
    top = _table("", document, [name for name in Settings.__struct_fields__ if name != "path"])
    venues = _table("venues.", top.get("venues", {}), None)
    name: str | None = _convert("name", top.get("name"), str | None)
    if name is not None and not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
        raise UsageError(f"name: {name!r} may hold only lower-case letters, digits, - and _.")
    settings = Settings(
        data_dir=_path("data_dir", top.get("data_dir", "data"), path),
        venues={name: venue(name, table) for name, table in venues.items()},
        name=name,
        monitor=_monitor(top["monitor"]) if "monitor" in top else None,
        export=_export(top["export"], path) if "export" in top else None,
        sync=_sync(top["sync"]) if "sync" in top else None,
        retention=_retention(top.get("retention", {})),
        path=path,
    )
    for chosen in settings.export.venues if settings.export else ():
        if chosen not in venues and not _is_stored(settings, chosen):
            raise UsageError(f"export.venues: {chosen!r} is not recorded here. {suggest(chosen, venues)}".strip())
    return settings


def venue(name: str, table: Any) -> VenueSettings:
    """One `[venues.NAME]` table, with the venue's defaults filled in."""
    key = f"venues.{name}"
    table = _table(f"{key}.", table, None)
    protocol = choose(f"{key}.protocol" if "protocol" in table else key, table.get("protocol", name), PROTOCOLS)
    if not _NAME.fullmatch(name):
        raise UsageError(f"{key}: a venue's name is a letter followed by letters, digits and _.")
    collector = collector_class(protocol)
    common = [field for field in VenueSettings.__struct_fields__ if field not in ("name", "options")]
    table = _table(f"{key}.", table, [*common, *collector.options])
    options = {
        option: _option(f"{key}.{option}", table.pop(option, None), declared)
        for option, declared in collector.options.items()
    }
    periods = _texts(f"{key}.candle_periods", table.get("candle_periods", ["1m"]))
    table |= {
        "symbols": _texts(f"{key}.symbols", table.get("symbols", [])),
        "channels": _choices(f"{key}.channels", table.get("channels", list(collector.channels)), collector.channels),
        "candle_periods": list(dict.fromkeys(period(f"{key}.candle_periods", p, collector.periods) for p in periods)),
    }
    settings: VenueSettings = _convert(
        key, table | {"name": name, "protocol": protocol, "options": options}, VenueSettings
    )
    _check_url(f"{key}.ws_url", settings.ws_url, ("wss", "ws"))
    _check_url(f"{key}.rest_url", settings.rest_url, ("https", "http"))
    if name != protocol and not (settings.ws_url and settings.rest_url):
        raise UsageError(f"{key}: a venue under its own name needs its own ws_url and rest_url.")
    for field in ("api_key_env", "api_secret_env"):
        if not re.fullmatch(r"[A-Za-z_]\w*", getattr(settings, field) or "unset"):
            raise UsageError(f"{key}.{field} must be the name of an environment variable, not the credential itself.")
    return settings


def choose(key: str, value: Any, choices: Collection[str]) -> str:
    """One of the choices, typed in any case."""
    text: str = _convert(key, value, str)
    text = text.strip().lower()
    if text not in choices:
        raise UsageError(f"{key}: unknown value {value!r}. {suggest(text, choices)}")
    return text


def period(key: str, value: str, periods: Collection[str]) -> str:
    if re.fullmatch(r"\d+M", value) and f"{value.lower()}o" in periods:
        minutes = value.lower()
        raise UsageError(
            f"{key}: {value!r} is minutes on some venues and months on others. Write {minutes} or {minutes}o."
        )
    return choose(key, value, periods)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _ENCODINGS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape")  # a code page does no harm in a comment
    except UnicodeDecodeError as error:
        raise UsageError(f"this is not whole {error.encoding.upper()} text. Save the file as UTF-8.") from None
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _read_toml(text: str) -> dict[str, Any]:
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = lines[int(where[1]) - 1].partition("#")[0] if where else ""
        advice = next((f" {advice}" for marks, advice in _TYPING_SLIPS.items() if set(marks) & set(line)), "")
        raise UsageError(f"this is not valid TOML: {error}.{advice}") from None
    if odd := _UNDECODED.search(json.dumps(document, ensure_ascii=False, default=str)):
        holding = [number for number, line in enumerate(lines, 1) if odd[0] in line]
        number = next((number for number in holding if odd[0] in lines[number - 1].partition("#")[0]), holding[0])
        raise UsageError(f"line {number} is not UTF-8 text. Save the file as UTF-8.")
    return document


def _table(prefix: str, value: Any, known: Collection[str] | None) -> dict[str, Any]:
    """A table with its keys in lower case."""
    if not isinstance(value, dict):
        raise UsageError(f"{prefix[:-1]} must be a table, such as [{prefix[:-1]}].")
    table = {}
    for key, item in value.items():
        if key.lower() in table:
            raise UsageError(f"{prefix}{key} is given twice, in different case. Remove one.")
        if known is not None and key.lower() not in known:
            if key.lower() in _HOMES:
                raise UsageError(f"{prefix}{key} belongs {_HOMES[key.lower()]}.")
            raise UsageError(f"{prefix}{key}: unknown key. {suggest(key, known)}")
        table[key.lower()] = item
    return table


def _convert(key: str, value: Any, shape: type[T] | Any) -> T:
    try:
        converted: T = msgspec.convert(value, shape, strict=False, dec_hook=lambda kind, item: kind(item))
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$")
        raise UsageError(f"{key}{where.rstrip('`')}: {problem.replace('`', '').replace(' | null', '')}.") from None
    return converted


def _texts(key: str, value: Any) -> list[str]:
    texts: list[str] = _convert(key, [value] if isinstance(value, str) else value, list[str])
    return list(dict.fromkeys(text.strip() for text in texts))


def _choices(key: str, value: Any, choices: Collection[str]) -> list[str]:
    return list(dict.fromkeys(choose(key, text, choices) for text in _texts(key, value)))


def _option(key: str, value: Any, declared: Any) -> Any:
    """An option is declared by its default, or by a tuple of choices whose first is the default."""
    if isinstance(declared, tuple):
        if value is None:
            return declared[0]
        choices = {str(choice): choice for choice in declared}
        return choices[choose(key, str(value), choices)]
    return declared if value is None else _convert(key, value, type(declared))


def _path(key: str, value: Any, config: Path) -> Path:
    text: str = _convert(key, value, str)
    if not text.strip():
        raise UsageError(f"{key} is empty. Name a directory.")
    if re.search(r"[\x00-\x1f]", text.strip()):
        raise UsageError(f"{key} holds a control character. Put a path with a backslash in single quotes.")
    return config.parent / expanded(key, text.strip())


def _check_url(key: str, url: str | None, schemes: tuple[str, ...]) -> None:
    if url is None:
        return
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise UsageError(f"{key} must be an address that starts with {schemes[0]}://.")
    if parts.username or parts.password:
        raise UsageError(f"{key} holds a credential, which would reach the journal. Take it out.")


def _check_cron(key: str, line: str) -> None:
    try:
        cron.trigger(line)
    except ValueError as error:
        raise UsageError(f"{key}: {line!r} is not a cron line such as '15 0 * * *' ({error}).") from None


def _monitor(table: Any) -> MonitorSettings:
    table = _table("monitor.", table, MonitorSettings.__struct_fields__)
    monitor = MonitorSettings(*(str(value).strip() for value in table.values()))
    if not re.fullmatch(r"([^/\s]*:)?\d{1,5}", monitor.listen) or monitor.address[1] > 65535:
        raise UsageError(f"monitor.listen: {monitor.listen!r} is not a host and port such as '127.0.0.1:9464'.")
    return monitor


def _export(table: Any, config: Path) -> ExportSettings:
    table = _table("export.", table, ExportSettings.__struct_fields__)
    table |= {
        "formats": _choices("export.formats", table.get("formats", ["parquet"]), EXPORT_FORMATS),
        "out": _path("export.out", table["out"], config) if "out" in table else None,
        "venues": [name.lower() for name in _texts("export.venues", table.get("venues", []))],
        "symbols": _texts("export.symbols", table.get("symbols", [])),
        "tables": _choices("export.tables", table.get("tables", []), TABLES),
    }
    export: ExportSettings = _convert("export", table, ExportSettings)
    if not export.formats:
        raise UsageError(f"export.formats is empty. Choose from {', '.join(EXPORT_FORMATS)}.")
    _check_cron("export.cron", export.cron)
    return export


def _is_stored(settings: Settings, venue: str) -> bool:
    """A venue that was imported, or has left the config, can still be exported."""
    try:
        return venue in Store(settings.data_dir).venues()
    except OSError:  # this user cannot tell
        return True


def _sync(table: Any) -> SyncSettings:
    sync: SyncSettings = _convert("sync", _table("sync.", table, SyncSettings.__struct_fields__), SyncSettings)
    _check_url("sync.url", sync.url, ("s3",))
    _check_cron("sync.cron", sync.cron)
    return sync


def _retention(table: Any) -> dict[str, int]:
    table = _table("retention.", table, ["journal", *TABLES])
    for name in _KEPT_FOR_EVER:
        if name in table:
            raise UsageError(f"retention.{name}: this table is small, and its old rows still apply. Remove the key.")
    return {name: _convert(f"retention.{name}", days, Days) for name, days in table.items()}
