"""What keeps the configs and run folders of earlier releases working. Their formats go from 1 to 5."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..latency import Trace
from ..latency.specs import read_latency, source_of
from ..registry import BUILT_IN_SINCE, is_built_in, mistaken_for_built_in
from ..tasks import OWN_TASKS
from .settings import Settings
from .tasks import defaults_of

#: Of configs and of run folders. CONTRIBUTING.md says what each version added.
FORMAT_VERSION = 6


def migrated(value: Any, version: int, key: str = "") -> Any:
    """A config's table, or a value in it, as it must be written today to mean what it did."""
    if version >= 6:
        return value
    if isinstance(value, Mapping) and key in ("", "scheme", "schemes"):
        return {name: migrated(each, version, name.lower()) for name, each in value.items()}
    if isinstance(value, list):
        return [migrated(each, version, key) for each in value]
    if not isinstance(value, str):
        return value
    if key in ("scheme", "schemes", "last_weight_scheme"):
        if problem := mistaken_for_built_in(value, version):
            raise ValueError(problem)
        if entry := re.fullmatch(r"(?i)([^:]+):(.*latency ?= ?(empirical|trace):.*)", value):
            return migrated({"scheme": entry[1], **dict(re.findall(r"([^,=]+)=([^,]*)", entry[2]))}, version)
    is_file = key == "latency" and re.match(r"(?i)\s*(empirical|trace)\s*:", value)
    return f"{value},unit=s" if is_file and ",unit=" not in value else value  # a header's unit did not count


def settings_of(format_version: int = FORMAT_VERSION, **values: Any) -> Settings:
    """`Settings.of`, with the defaults of that format."""
    of_task = defaults_of(values.get("task", Settings.task))
    if format_version < 6 and not values.get("quorum") and "tmax" not in of_task:
        values.setdefault("tmax", 0.5)
    if format_version < 6 and (own := OWN_TASKS.get(values.get("task", ""))):
        values.setdefault("shuffle", own.defaults.get("shuffle", False))
    return Settings.of(**values)


def is_same_latency(saved: str, wanted: str, version: int) -> bool:
    """An earlier run's file may now need `column` or `unit`. The times' checksum is compared later."""
    if version >= 6 or not ((old := source_of(saved)) and (new := source_of(wanted))):
        return saved == wanted
    return saved.partition(":")[0] == wanted.partition(":")[0] and old[:2] in ((new.path, ()), new[:2])


def counts_more_failures(settings: Settings, version: int) -> bool:
    """Whether the run's file of times has lost packets or HTTP errors, which that format's reading missed."""
    notes = read_latency(settings.latency)[1].notes if version < 6 and source_of(settings.latency) else ()
    return any("count as failures" in note for note in notes)


def corrections(settings: Settings, version: int) -> Iterator[str]:
    """What has been corrected since a run of this format was begun, if it changes that run."""
    if version == 4 and "cyclic" in (settings.scheme, settings.last_weight_scheme) and is_built_in("cyclic"):
        yield "the coefficients of cyclic have changed"
    if counts_more_failures(settings, version):
        yield "lost packets and HTTP errors count as failures"
    if version < 6 and isinstance((config := settings.config()).latency, Trace):
        servers = [each.server for each in (config, settings.last_weight_config(config)) if each]
        if any(config.latency.table.shape[1] % (server.scheme.workers or 1) for server in servers):
            yield "a trace's last workers take part too"


def is_same_dataset(saved: str | None, name: str) -> bool:
    """Format 1 had one name for all sets in MNIST's format."""
    return saved == name or (saved == "mnist-custom" and name.startswith("idx-"))


def comparable(
    saved: Mapping[str, Any], settings: Settings, now: Mapping[str, Any], version: int
) -> dict[str, Any]:
    """The parts of a stored run's fingerprint that can be compared with today's."""
    found = dict(saved)
    if is_same_dataset(found.get("dataset"), now["dataset"]):
        del found["dataset"]
    if counts_more_failures(settings, version):
        found.pop("latency", None)
    if "plugins" not in found:  # before format 6, the checksums were of other things
        found.pop("data", None)
        for name in BUILT_IN_SINCE.keys() & {settings.scheme, settings.last_weight_scheme}:
            if is_built_in(name) != (found.get("plugin", "none") == "none"):
                found["plugins"] = f"{name} from a plugin" if is_built_in(name) else ""
    return found
