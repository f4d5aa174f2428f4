"""Arithmetic on unsigned integers, each a list of literals with the least significant first."""

from qiskit_weyl.algebra.logic import Logic

Word = list[int]


def constant(value: int, width: int) -> Word:
    """Return a number modulo 2^width."""
    return [value >> k & 1 for k in range(width)]


def resized(word: Word, width: int) -> Word:
    """Return a word that is cut, or padded with zeros, at its most significant end."""
    return word[:width] + [0] * (width - len(word))


def padded(*words: Word) -> list[Word]:
    """Return some words at the width of the widest."""
    return [resized(word, max(map(len, words))) for word in words]


class WordLogic(Logic):
    """Builds the textbook circuits for words of equal width. Results wrap around."""

    def equal(self, a: Word, b: Word) -> int:
        """Return a = b."""
        return self.any_of(map(self.differ, a, b)) ^ 1

    def equals(self, word: Word, value: int) -> int:
        """Return whether a word holds a number, which may be too large for it."""
        return 0 if value >> len(word) else self.equal(word, constant(value, len(word)))

    def less(self, a: Word, b: Word) -> int:
        """Return a < b, which is the last borrow of a − b."""
        borrow = 0
        for x, y in zip(a, b, strict=True):
            borrow = self.majority(x ^ 1, y, borrow)
        return borrow

    def add(self, a: Word, b: Word, carry: int = 0) -> Word:
        """Return a + b + carry."""
        total = []
        for x, y in zip(a, b, strict=True):
            total.append(self.differ(self.differ(x, y), carry))
            carry = self.majority(x, y, carry)
        return total

    def sub(self, a: Word, b: Word) -> Word:
        """Return a − b."""
        return self.add(a, [y ^ 1 for y in b], 1)

    def mul(self, a: Word, b: Word) -> Word:
        """Return a · b."""
        total = [0] * len(a)
        for k, y in enumerate(b):
            if y:
                total[k:] = self.add(total[k:], [self.both(x, y) for x in a[: len(a) - k]])
        return total

    def div(self, a: Word, b: Word) -> Word:
        """Return ⌊a / b⌋ by long division."""
        divisor, rest, digits = [*b, 0], [0] * (len(a) + 1), []
        for x in reversed(a):
            rest = [x, *rest[:-1]]
            digits.append(self.less(rest, divisor) ^ 1)
            rest = self.sub(rest, [self.both(digits[-1], y) for y in divisor])
        return digits[::-1]

    def shifted(self, word: Word, places: Word, *, left: bool) -> Word:
        """Return a word that is shifted by a number of any width, and filled up with zeros."""
        for k, wanted in enumerate(places):
            step = min(1 << k, len(word))
            moved = resized([0] * step + word if left else word[step:], len(word))
            if wanted < 2:
                word = moved if wanted else word
            else:
                word = [self.choose(wanted, *pair) for pair in zip(moved, word, strict=True)]
        return word
