"""Finding each noisy image's clean one, by their names or their order."""

import re
from collections.abc import Sequence

from .reader import Entry

Words = tuple[str, ...]


def partners(clean: Sequence[Entry], noisy: Sequence[Entry]) -> list[tuple[Entry, Entry]]:
    """By name between two folders, and otherwise in order. A clean image may have several shots."""
    if clean[0].file is None or noisy[0].file is None:
        keys = [[str(i) for i in range(len(side))] for side in (clean, noisy)]
    else:
        exact = [[x.name for x in side] for side in (clean, noisy)]
        loose = [_telling_names(side) for side in (clean, noisy)]
        keys = max(exact, loose, key=lambda both: len(set(both[0]) & set(both[1])))
    if set(keys[0]) == set(keys[1]):
        by_key = dict(zip(keys[1], noisy, strict=True))
        return [(x, by_key[key]) for x, key in zip(clean, keys[0], strict=True)]
    if len(noisy) > len(clean) and (owners := _owners(clean, noisy)):
        return [(clean[i], shot) for i, shot in zip(owners, noisy, strict=True)]
    side = 0 if set(keys[0]) - set(keys[1]) else 1
    known, role = set(keys[1 - side]), ("noisy", "clean")[side]
    alone = [x for x, key in zip((clean, noisy)[side], keys[side], strict=True) if key not in known]
    count = len(set(keys[0]) ^ set(keys[1]))
    raise ValueError(f"{alone[0].name} has no {role} partner ({count} unmatched in all)")


def _owners(clean: Sequence[Entry], noisy: Sequence[Entry]) -> list[int] | None:
    """For each shot, the number of its clean image; or None unless each of those has some."""
    if len({x.item for x in clean}) < len(clean):
        return None  # Which page of a clean stack a shot shows cannot be told.
    if len(clean) == 1:
        guesses = [[0] * len(noisy)] * (clean[0].file is None or len({x.item for x in noisy}) == 1)
    else:
        guesses = [[x.item for x in noisy]] * (clean[0].file is None or noisy[0].file is None)
    if clean[0].file is not None and noisy[0].file is not None:
        # A shot's name holds its clean image's, or begins like it but for the words that all share.
        whole = [_words(x.file) for x in noisy]
        runs = [[x[i:j] for j in range(len(x) + 1) for i in range(j)] for x in whole]
        guesses.append(_longest([_words(x.file) for x in clean], runs))
        starts = [[x[:j] for j in range(len(x) + 1)] for x in _telling_words(noisy)]
        guesses.append(_longest(_telling_words(clean), starts))
    return next((x for x in guesses if set(x) == set(range(len(clean)))), None)


def _longest(names: Sequence[Words], candidates: Sequence[Sequence[Words]]) -> list[int]:
    """For each list of candidates, the number of the longest name among them, or −1."""
    numbers = {name: i for i, name in enumerate(names)}
    found = (max((x for x in own if x in numbers), key=len, default=None) for own in candidates)
    return [-1 if x is None else numbers[x] for x in found]


def _words(file: str | None) -> Words:
    return tuple(re.findall(r"[^\W\d_]+|\d+", file or ""))


def _telling_words(entries: Sequence[Entry]) -> list[Words]:
    """The names without the words and numbers that all files have in one place, such as "_gt"."""
    words = [_words(x.file) for x in entries]
    shortest = min(map(len, words))
    common = {i for i in range(-shortest, shortest) if len({x[i] for x in words}) == 1}
    return [tuple(x for i, x in enumerate(own) if not {i, i - len(own)} & common) for own in words]


def _telling_names(entries: Sequence[Entry]) -> list[str]:
    """With the number of the page."""
    pairs = zip(_telling_words(entries), entries, strict=True)
    keys = [" ".join(words) + entry.name.removeprefix(entry.file or "") for words, entry in pairs]
    return keys if len(set(keys)) == len(keys) else [x.name for x in entries]
