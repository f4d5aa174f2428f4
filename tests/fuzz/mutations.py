"""Seeded changes to valid files: to their bytes, to their words, and to their JSON structure."""

import copy
import re

NUMBERS = [0, 1, -1, 2, 3, 5, 0.5, -0.05, 1.05, 1e-320, 1e-30, 1e30, 1e300, -1e300, 1.7e308]
NUMBERS += [99_999, 10**6, 2**31, 2**63, 10**400, float("nan"), float("inf")]
TEXTS = ["", " ", "I", "X", "ZZ", "cz", "measure", "reset", "delay", "mixture", "\0", "\ud800", "é"]
VALUES = [*NUMBERS, *TEXTS, None, True, [], {}, [[]], [None], {"": {}}, [0, 0], [[0], [1]]]
WORDS = [*",;\t\n\"'#|=*/+-.()[] ", "sep=;\n", "#N/A", "1e999", "0", "1", "1,234", "pi", "Z0", "IZ"]
WORDS += ["theta", "\0", "²", "٣", "ı", "ß", "9" * 5000, "\n\n", ",,", "\x85", "imag", "index"]


def mutate_bytes(data, rng):
    """Flip, cut, repeat or insert some bytes."""
    start = rng.randrange(len(data))
    end = min(len(data), start + rng.choice([1, 1, 2, 8, 100]))
    piece = data[start:end]
    flipped = bytes([piece[0] ^ 1 << rng.randrange(8)]) + piece[1:]
    middle = rng.choice([b"", flipped, flipped, piece * 2, piece * 300, rng.randbytes(2), None])
    return data[:start] if middle is None else data[:start] + middle + data[end:]


def mutate_words(text, rng):
    """Replace, drop, repeat or insert a few words and separators."""
    words = re.findall(r"[\w.]+|\W", text)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(words) + 1)
        new = rng.choice([[], [rng.choice(WORDS)], words[rng.randrange(at + 1) : at][:8]])
        words[at : at + rng.randrange(3)] = new
    return "".join(words)


def mutate_json(data, rng):
    """Return a copy in which one or two values are replaced, dropped, repeated or moved."""
    root = [copy.deepcopy(data)]
    for _ in range(rng.choice([1, 1, 2])):
        # Each kind of field is as likely as any other, however long its list is.
        kinds = {}
        for path, holder, key in _places(root):
            kinds.setdefault(path, []).append((holder, key))
        # A changed number is most likely to be read, and so to reach the code that uses it.
        numeric = [places for path, places in kinds.items() if path[-1] is float]
        gentle = numeric and rng.random() < 0.3
        holder, key = rng.choice(rng.choice(numeric if gentle else list(kinds.values())))
        old, action = holder[key], 3 if gentle else rng.randrange(8)
        if action == 0 and holder is not root:
            del holder[key]
        elif action == 1 and isinstance(holder, list):
            holder.insert(key, copy.deepcopy(old))
        elif action == 2:
            other, place = rng.choice(rng.choice(list(kinds.values())))
            holder[key] = copy.deepcopy(other[place])
        elif action < 6 and isinstance(old, int | float | str):
            holder[key] = rng.choice(TEXTS if isinstance(old, str) else NUMBERS)
        else:
            holder[key] = copy.deepcopy(rng.choice(VALUES))
    return root[0]


def _places(holder, path=()):
    for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
        own = (*path, key if isinstance(key, str) and not key.isupper() else None, type(value))
        yield own, holder, key
        if isinstance(value, dict | list):
            yield from _places(value, own)
