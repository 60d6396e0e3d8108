"""Regular two-level fractions, from their generators.

The k base factors form a full factorial of 2ᵏ runs at ±1. Every factor's column is a product of
some of theirs, with a sign: the word "-ab" stands for the column −a·b.
"""

import re
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Fraction:
    """Each factor as a signed product of base factors, which form a full factorial."""

    n_base: int
    products: list[int]  # bit i is set if base factor i is in the product
    signs: list[int]

    @classmethod
    def full(cls, n_factors: int) -> "Fraction":
        return cls(n_factors, [1 << i for i in range(n_factors)], [1] * n_factors)

    @property
    def n_runs(self) -> int:
        return 1 << self.n_base

    def coded(self) -> np.ndarray:
        """Return the runs-by-factors table of ±1."""
        runs = np.arange(self.n_runs)
        # Reversing the bits makes the first base factor change slowest, as in full_factorial.
        # Bit i of `low` is set in the runs where base factor i is at -1.
        low = sum(((~runs >> (self.n_base - 1 - i)) & 1) << i for i in range(self.n_base))
        n_low = np.bitwise_count(np.bitwise_and.outer(low, self.products))  # (runs, factors)
        return np.where(n_low % 2, -1.0, 1.0) * self.signs


def parse_generators(generators: str, names: list[str]) -> Fraction:
    """Read a string such as ``"a b -ab"``, which has one word for each named factor."""
    if not isinstance(generators, str):
        raise ValueError(
            f"generators must be a string such as 'a b ab', got {generators!r}. "
            "Separate the words with spaces."
        )
    words = generators.lower().split()
    if len(words) != len(names):
        raise ValueError(
            f"generators has {len(words)} words, but {len(names)} factors vary: "
            f"{', '.join(names)}. Give one word for each."
        )
    base = sorted({letter for word in words for letter in word} - {"+", "-"})
    factor_with: dict[int, str] = {}
    for name, word in zip(names, words, strict=True):
        letters = word.lstrip("+-")
        if not re.fullmatch("[+-]?[a-z]+", word) or len(set(letters)) < len(letters):
            raise ValueError(
                f"The generator of {name} is {word!r}. Write distinct letters with an optional "
                "sign, such as 'abc' or '-ab'."
            )
        product = sum(1 << base.index(letter) for letter in letters)
        if product in factor_with:
            raise ValueError(
                f"{factor_with[product]} and {name} both have the generator {letters!r}, so their "
                "effects cannot be told apart. Give each its own product."
            )
        factor_with[product] = name
    undefined = [letter for i, letter in enumerate(base) if 1 << i not in factor_with]
    if undefined:
        raise ValueError(
            f"generators uses {undefined} only in products. Each letter must also be a word of "
            "its own, as in 'a b ab'."
        )
    signs = [-1 if word.startswith("-") else 1 for word in words]
    return Fraction(n_base=len(base), products=list(factor_with), signs=signs)
