"""Choose the generators of a fraction: highest resolution first, then few short words.

A product of base factors is a bit mask, so multiplying two is XOR, and a word of the defining
relation is a set of factors whose masks XOR to zero. The resolution is the length of the shortest
word. Of two fractions, the one with fewer words at the first length where they differ has less
aberration.
"""

import numpy as np

from pymc_ace.designs._generators import Fraction


class _Aliases:
    """``counts[size, mask]`` is how many sets of `size` factors multiply to `mask`."""

    def __init__(self, n_base: int, max_size: int, products: list[int]) -> None:
        self._masks = np.arange(1 << n_base)
        self.counts = np.zeros((max_size + 1, 1 << n_base), dtype=np.int64)
        self.counts[0, 0] = 1
        for product in products:
            self.add(product)

    def add(self, product: int) -> None:
        self.counts[1:] += self.counts[:-1, self._masks ^ product]

    def remove(self, product: int) -> None:
        for size in range(1, len(self.counts)):
            self.counts[size] -= self.counts[size - 1, self._masks ^ product]


def best_fraction(n_base: int, n_factors: int) -> Fraction:
    """Fit `n_factors`, at most ``2**n_base - 1``, into ``2**n_base`` runs."""
    resolution = n_base + 1  # that of a half fraction, which none can exceed
    products = _fill(n_base, n_factors, resolution)
    while products is None:
        resolution -= 1
        products = _fill(n_base, n_factors, resolution)
    return Fraction(n_base, _exchange(n_base, products, resolution), signs=[1] * n_factors)


def _fill(n_base: int, n_factors: int, resolution: int) -> list[int] | None:
    """Keep taking the smallest product that makes no word shorter than `resolution`."""
    products = Fraction.full(n_base).products
    aliases = _Aliases(n_base, resolution - 2, products)
    while len(products) < n_factors:
        free = np.flatnonzero(~aliases.counts.any(axis=0))
        if not free.size:
            return None
        products.append(int(free[0]))
        aliases.add(products[-1])
    return products


def _exchange(n_base: int, products: list[int], resolution: int) -> list[int]:
    """Replace one generator at a time while that lowers the aberration."""
    products = list(products)
    aliases = _Aliases(n_base, resolution + 1, products)
    improved = True
    while improved:
        improved = False
        for j in range(n_base, len(products)):
            aliases.remove(products[j])
            # Column m now counts, by length, the words that the generator m would create.
            best = int(np.lexsort(aliases.counts[::-1])[0])
            if (aliases.counts[:, best] != aliases.counts[:, products[j]]).any():
                products[j] = best
                improved = True
            aliases.add(products[j])
    return products
