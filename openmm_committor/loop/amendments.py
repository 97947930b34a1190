"""Whether the settings of a command fit the run that is already in its folder."""

import logging
from dataclasses import replace

from ..errors import CommittorError
from ..inputs.changes import changes
from ..inputs.defaults import flatten, lookup, with_value
from ..inputs.prepare import file_hashes, prepare
from ..inputs.problem import Problem
from ..settings.root import Source

log = logging.getLogger(__name__)

# These change how long, or where, a run goes on. They leave its frames as valid as they were.
_FREE = ("convergence.", "platform.", "title", "sampling.max_time", "sampling.checkpoint_interval")


def adopt(problem: Problem, source: Source, folder: object) -> Problem:
    """The stored problem, with those new settings that only extend it. Any other change is refused."""
    settings, new = problem.settings, flatten(source.settings.as_data())
    given, filled = flatten(problem.given), flatten(settings.as_data())
    hashes, refused = file_hashes(source), []
    for key in sorted(new.keys() | given.keys()):
        if new.get(key) == filled.get(key) or key == "format":
            continue
        if key.startswith(_FREE) or key == "sampling.time":
            value = lookup(source.settings, key)
            # What an earlier command extended stays so when this one is silent about it.
            if new.get(key) == given.get(key) and not key.startswith("platform."):
                continue
            if key != "sampling.time" or (value and value > lookup(settings, key)):
                if value is not None:
                    log.info(
                        "Changing %s from %s to %s", key, filled.get(key, "the default"), new[key]
                    )
                    settings = with_value(settings, key, value)
                continue
        same_file = key in hashes and hashes[key] == problem.hashes.get(key)
        if new.get(key) != given.get(key) and not same_file:
            before, after = (str(side.get(key, "not set")) for side in (given or filled, new))
            refused.append(f"{key} (was {filled.get(key, before)!s:.60}, is now {after:.60})")
    refused += [
        f"the file of {key}"
        for key, digest in hashes.items()
        if problem.hashes.get(key, digest) != digest
    ]
    _refuse(refused, source, folder)
    sampling, goal = settings.sampling, settings.convergence
    settings = with_value(
        settings, "sampling.max_time", max(sampling.max_time or 0, sampling.time or 0)
    )
    settings = with_value(
        settings,
        "convergence.min_iterations",
        min(goal.min_iterations or 1, goal.max_iterations or 1),
    )
    return replace(problem, settings=with_value(settings, "platform", source.settings.platform))


def rebuilt(problem: Problem, source: Source, folder: object) -> Problem:
    """The stored problem with the System that the user's code builds now, if that is the same."""
    fresh = prepare(source)
    _refuse(changes(problem, fresh), source, folder)
    return replace(problem, system=fresh.system, trusted=fresh.trusted)


def _refuse(changed: list[str], source: Source, folder: object) -> None:
    if changed:
        output = "output" if source.settings.system.scripted else "--output"
        raise CommittorError(
            f"{source.document.name} does not fit the run in {folder}. Changed: {'; '.join(changed)}. "
            f"Nothing was altered. Restore these, or start a new run with another {output}"
        )
