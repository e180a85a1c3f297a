"""Which of a sweep's earlier runs may be reused."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from .. import user_code
from ..errors import UserError
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.run_folder import RunFolder


def unfinished(runs: Sequence[Settings]) -> list[Settings]:
    """The runs that are still to do. Those that were made from other code or data are refused."""
    folders, found = {run: RunFolder.of(run) for run in runs}, []
    inputs = {run: Inputs.read(run) for run in runs}
    made_from = {run: saved for run, folder in folders.items() if (saved := folder.made_from())}
    require_recorded(inputs.values())
    for run in runs:
        folders[run].check_usable(run)
    unchecked = {run: reason for run in made_from if (reason := inputs[run].why_unchecked(made_from[run]))}
    _refuse_changed_code([folders[run] for run in made_from if run not in unchecked])
    for run in runs:
        if run in made_from and run not in unchecked:
            inputs[run].require_same(made_from[run], folders[run])
        if run in unchecked or not folders[run].has_ended(run):
            found.append(run)
    for reason in dict.fromkeys(unchecked.values()):
        print(f"No earlier run is reused, since {reason}. They are kept in folders that end in -earlier.")
    if len(found) < len(runs):
        print(f"{len(runs) - len(found)} of the {len(runs)} runs had finished already, and are reused.")
    for run in unchecked:
        _set_aside(folders[run], run)
    return found


def require_recorded(inputs: Iterable[Inputs]) -> None:
    """Refuse a plugin's run from before all of its code and data were recorded."""
    for each in inputs:
        if (folder := RunFolder.of(each.settings)).made_from() and each.is_older_plugins_run(folder):
            raise UserError(
                f"{folder.path} was made by a release that did not record all of a plugin's code and data, "
                "so it may be out of date. If you know that it is not, go on with it by uep train TASK "
                "--resume --run-dir, or read its folder with uep report. Otherwise use another --out"
            )


def _set_aside(folder: RunFolder, run: Settings) -> None:
    with folder.claim(run):  # it refuses a folder that another process is using
        parent = folder.path.parent
    places = (Path(f"{parent}-{number}-earlier", folder.path.name) for number in itertools.count(1))
    (place := next(each for each in places if not each.exists())).parent.mkdir(exist_ok=True)
    folder.path.rename(place)


def require_one_code(runs: Sequence[Settings]) -> None:
    """Refuse finished runs that differ in a module, as they do if it was edited while the sweep ran."""
    codes = [(RunFolder.of(run).read_summary() or {}).get("code", {}) for run in runs]
    versions = {(name, checksum) for code in codes for name, (_, checksum) in code.items()}
    if len(versions) > len(dict(versions)):
        _refuse_changed_code(map(RunFolder.of, runs))


def require_current(candidates: Sequence[Inputs], out: Path) -> None:
    """Refuse outdated runs of these schemes on this data, before a tuning takes its time."""
    schemes, dataset = {each.settings.scheme for each in candidates}, candidates[0].dataset.name
    found = (
        RunFolder(path.parent) for name in schemes for path in sorted(out.glob(f"{name}*/seed*/summary.json"))
    )
    if any(each.fingerprint["plugins"] and not each.why_unchecked(each.fingerprint) for each in candidates):
        _refuse_changed_code(
            each
            for each in found
            if not each.path.parent.name.endswith("-earlier")
            and (each.made_from() or {}).get("dataset") == dataset
        )


def _refuse_changed_code(folders: Iterable[RunFolder]) -> None:
    stale = {
        folder.path: file
        for folder in folders
        if (file := user_code.changed((folder.made_from() or {}).get("code", {}), in_this_process=False))
    }
    for path, file in stale.items():
        others = "".join(f"\n  {each}" for each in stale if each != path)
        raise UserError(
            f"{file} has changed since {path} was made. Delete that folder to run it anew, or use another "
            f"--out{others and '. These runs are out of date too:'}{others}"
        )
