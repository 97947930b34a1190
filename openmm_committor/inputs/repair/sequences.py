"""Giving the chains of two entries the same residues."""

import itertools
import logging
from collections import Counter
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from ...errors import SettingError
from ...settings.system import Repair
from ..readers.naming import some
from .entries import Entry, Residue, number_of, templates

log = logging.getLogger(__name__)

#: One place of a chain, in A and in B.
Column = tuple[Residue, Residue]

_SAME, _OTHER, _SAME_NUMBER, _GAP = 2.0, -0.5, 1.0, -4.0  # scores of an alignment
_LEAST_IDENTITY = 0.5
_SHARED_BY_ALL = {"N", "CA", "C", "O", "OXT", "CB", "P", "OP1", "OP2"}  # and a nucleotide's sugar


def common_chains(a: Entry, b: Entry, options: Repair) -> list[list[Column]]:
    """Each chain with the residues that both states are to have. Those to be built have no atoms."""
    chains = []
    for first, second in _paired_chains(a, b):
        if options.loops == "build":
            first, second = _with_gaps_named(first, a), _with_gaps_named(second, b)
        columns = _trimmed(_aligned(first, second), a, b)
        chains += _without_gaps(columns, a, b, options)
    return _of_one_sequence(chains, a, b, options)


def _names(chain: list[Residue]) -> list[str]:
    return [residue.parent for residue in chain]


def _identity(first: list[str], second: list[str]) -> float:
    blocks = SequenceMatcher(None, first, second, autojunk=False).get_matching_blocks()
    return sum(block.size for block in blocks) / min(len(first), len(second))


def _paired_chains(a: Entry, b: Entry) -> list[tuple[list[Residue], list[Residue]]]:
    """Like chains are paired in their order."""

    def fault(cause: str) -> SettingError:
        lists = [
            some([f"{c[0].chain.strip() or '?'} ({len(c)} residues)" for c in e.chains], 8)
            for e in (a, b)
        ]
        return SettingError(
            b.structure.key,
            f"{cause}: {a.structure.path} has {lists[0] or 'none'}, and {b.structure.path} has "
            f"{lists[1] or 'none'}. Choose the chains of each with states.A.chains and states.B.chains",
        )

    if len(a.chains) != len(b.chains) or not a.chains:
        raise fault("the structures need the same chains of residues")
    pairs, left = [], list(b.chains)
    for chain in a.chains:
        identities = np.array([_identity(_names(chain), _names(other)) for other in left])
        if identities.max() < _LEAST_IDENTITY:
            raise fault(f"no chain of B is like the one that begins with {chain[0]}")
        pairs.append((chain, left.pop(int(np.argmax(identities > identities.max() - 0.1)))))
    return pairs


def _align(
    scores: np.ndarray, open_first: list[bool], open_second: list[bool]
) -> list[tuple[int, int]]:
    """Needleman and Wunsch's alignment, with -1 for a gap. A gap is free where a chain is `open`."""
    rows, columns = scores.shape
    down, across = (np.where(each, 0.0, _GAP) for each in (open_second, open_first))
    best, steps = np.zeros((rows + 1, columns + 1)), np.arange(columns + 1)
    for i in range(1, rows + 1):
        reached = best[i - 1] + down
        reached[1:] = np.maximum(reached[1:], best[i - 1, :-1] + scores[i - 1])
        best[i] = np.maximum.accumulate(reached - across[i] * steps) + across[i] * steps
    path, i, j = [], rows, columns
    while i or j:
        if i and j and best[i, j] == best[i - 1, j - 1] + scores[i - 1, j - 1]:
            i, j = i - 1, j - 1
            path.append((i, j))
        elif i and best[i, j] == best[i - 1, j] + down[j]:
            path.append((i := i - 1, -1))
        else:
            path.append((-1, j := j - 1))
    return path[::-1]


def _open_at(chain: list[Residue]) -> list[bool]:
    """Before each residue and after the last, whether the file may lack some there."""
    return [True, *(not one.leads_to(other) for one, other in itertools.pairwise(chain)), True]


def _aligned(
    first: list[Residue], second: list[Residue]
) -> list[tuple[Residue | None, Residue | None]]:
    """By sequence. Where that repeats itself, the residues' numbers decide."""
    same = np.equal.outer(_names(first), _names(second))
    offsets = np.subtract.outer(*([number_of(r) for r in chain] for chain in (first, second)))
    counts = Counter(offsets[same & np.isfinite(offsets)].tolist())
    usual = max(counts, key=lambda offset: (counts[offset], -abs(offset)), default=0.0)
    scores = np.where(same, _SAME, _OTHER) + _SAME_NUMBER * (offsets == usual)
    path = _align(scores, _open_at(first), _open_at(second))
    return [(first[i] if i >= 0 else None, second[j] if j >= 0 else None) for i, j in path]


def _with_gaps_named(chain: list[Residue], entry: Entry) -> list[Residue]:
    """With the residues that the file's own sequence has in the gaps of the chain."""
    gaps = _open_at(chain)
    sequences = [[Residue(name, chain[0].chain) for name in s] for s in entry.structure.sequences]
    if not any(gaps[1:-1]) or not sequences:
        return chain
    whole = max(sequences, key=lambda each: _identity(_names(chain), _names(each)))
    if _identity(_names(chain), _names(whole)) < 0.9:
        return chain
    same = np.equal.outer(_names(chain), _names(whole))
    offsets = np.subtract.outer([number_of(r) for r in chain], np.arange(len(whole)))
    usual = Counter(offsets[same].tolist()).most_common(1)[0][0]
    scores = np.where(same, _SAME, _OTHER) + _SAME_NUMBER * (offsets == usual)
    filled: list[Residue] = []
    seen = 0
    for i, j in _align(scores, gaps, [False] * (len(whole) + 1)):
        if i >= 0:
            filled.append(chain[i])
            seen += 1
        elif 0 < seen < len(chain) and gaps[seen]:
            filled.append(replace(whole[j], number=f"{number_of(filled[-1]) + 1:.0f}"))
    return filled


def _span(residues: list[Residue]) -> str:
    return f"{residues[0]}" if len(residues) == 1 else f"{residues[0]} to {residues[-1]}"


def _trimmed(
    columns: list[tuple[Residue | None, Residue | None]], a: Entry, b: Entry
) -> list[Column]:
    """From the first residue that both have to the last. In between, one stands in for the other."""
    shared = [n for n, column in enumerate(columns) if all(each and each.atoms for each in column)]
    if len(shared) < 2:
        raise b.structure.fault(
            f"{b.structure.path} has too few residues in common with {a.structure.path}"
        )
    for end in (columns[: shared[0]], columns[shared[-1] + 1 :]):
        for side, entry in enumerate((a, b)):
            if own := [each for column in end if (each := column[side]) and each.atoms]:
                log.info(
                    "%s: leaving out %s, an end that the other state lacks",
                    entry.structure.path,
                    _span(own),
                )
    filled = []
    for first, second in columns[shared[0] : shared[-1] + 1]:
        either = first or second
        assert either
        absent = replace(either, atoms={}, hydrogens=frozenset())
        filled.append((first or absent, second or absent))
    return filled


def _without_gaps(columns: list[Column], a: Entry, b: Entry, options: Repair) -> list[list[Column]]:
    """The chain, or its pieces if it is to be cut."""
    for side, entry in enumerate([a] if a is b else [a, b]):
        seen = [(n, column[side]) for n, column in enumerate(columns) if column[side].atoms]
        for (n, before), (m, after) in itertools.pairwise(seen):
            lacking = [column[side] for column in columns[n + 1 : m]]
            if before.leads_to(after) and lacking:
                raise entry.structure.fault(
                    f"in {entry.structure.path}, {before} is bonded to {after}, but the other state has "
                    f"{_span(lacking)} between them. These are two different molecules"
                )
            if not before.leads_to(after):
                known = bool(lacking) or columns[n][1 - side].leads_to(columns[m][1 - side])
                _allow_gap(entry, before, after, lacking, known, options)
    if options.loops != "cut":
        return [columns]
    pieces: list[list[Column]] = []
    for column in (column for column in columns if all(each.atoms for each in column)):
        if not pieces or not all(
            x.leads_to(y) for x, y in zip(pieces[-1][-1], column, strict=True)
        ):
            pieces.append([])
        pieces[-1].append(column)
    for piece in pieces:
        if len(piece) == 1:
            log.warning("Leaving out %s too, which would be alone between two cuts", piece[0][0])
    return [piece for piece in pieces if len(piece) > 1]


def _allow_gap(
    entry: Entry,
    before: Residue,
    after: Residue,
    lacking: list[Residue],
    known: bool,
    options: Repair,
) -> None:
    path = entry.structure.path
    gap = f"{path} lacks {_span(lacking) if lacking else 'the chain'} between {before} and {after}"
    cut = "to `cut` to leave it out of both states and end the chain there"
    if options.loops is None:
        raise entry.structure.fault(
            f"{gap}. Set system.repair.loops to `build` to have it modelled, or {cut}"
        )
    if options.loops == "cut":
        log.warning("%s: leaving that out of both states, and ending the chain there", gap)
    elif not known:
        raise entry.structure.fault(
            f"{gap}, and no file gives the sequence. Add SEQRES records, or set system.repair.loops {cut}"
        )
    else:
        log.warning("%s: building it. Its shape is a guess", gap)


def _of_one_sequence(
    chains: list[list[Column]], a: Entry, b: Entry, options: Repair
) -> list[list[Column]]:
    columns = [column for chain in chains for column in chain]
    paths = a.structure.path, b.structure.path
    if differing := [f"{x} is {y.name}" for x, y in columns if x.parent != y.parent]:
        said = f"{paths[1]} has another sequence than {paths[0]}: {some(differing, 8)}"
        if options.mutations is None:
            raise b.structure.fault(
                f"{said}. Set system.repair.mutations to A or B, to give both states that one's residues"
            )
        log.warning("%s. Both get the residues of %s", said, options.mutations)
    side = int(options.mutations == "B")
    for column in columns:
        if column[side].parent not in templates():
            raise (a, b)[side].structure.fault(
                f"{column[side]} of {paths[side]} is no standard residue, and cannot be completed. "
                "Give structures that have all their atoms"
            )
    for own, entry in enumerate([a] if a is b else [a, b]):
        changed = [f"{c[own]} to {c[side].parent}" for c in columns if c[own].name != c[own].parent]
        if changed and options.modified is None:
            raise entry.structure.fault(
                f"{paths[own]} has modified residues. Set system.repair.modified to `replace`, to "
                f"turn {some(changed, 8)}"
            )
        if changed:
            log.warning("%s: turning %s", paths[own], some(changed, len(changed)))
    return [
        [(_turned(x, (x, y)[side].parent), _turned(y, (x, y)[side].parent)) for x, y in chain]
        for chain in chains
    ]


def _turned(residue: Residue, name: str) -> Residue:
    """Into another kind, with the atoms that it can keep."""
    if residue.name == name:
        return residue
    kept = {
        atom: x
        for atom, x in residue.atoms.items()
        if atom in templates()[name].elements
        and (residue.parent == name or atom in _SHARED_BY_ALL or "'" in atom)
    }
    return replace(residue, name=name, atoms=kept, hydrogens=frozenset())
