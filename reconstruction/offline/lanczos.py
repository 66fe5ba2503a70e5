"""Prove, up to a stated risk, that a symmetric operator has no eigenvalue above a limit.

Lanczos iteration from a random unit vector q gives polynomials pⱼ whose pⱼ(A) q are orthonormal.
If A has the eigenvalue λ, and q the part γ along its eigenvector, then γ² Σ pⱼ(λ)² ≤ 1 by Bessel's
inequality. While all pⱼ(1) are positive, every pⱼ rises from 1 on. So an eigenvalue of 1 or more
means γ² ≤ 1 / Σ pⱼ(1)², and |γ| ≤ g has a probability of at most g √(2n / π) in n dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.progress import Progress
from reconstruction.core.threads import in_parallel, summed

Operator = Callable[[Floats], Floats]
_MOST_STEPS = 60


@dataclass(frozen=True)
class Hint:
    """Orthonormal `vectors` (k, n) along which the operator is believed to be `values` < 1.

    A hint only saves steps. A wrong one cannot make a false claim pass.
    """

    values: Floats
    vectors: Floats

    def stretch(self, x: Floats) -> Floats:
        """P x for P = (I - the hinted operator)^-½, which is positive definite for any vectors."""
        pieces = blocks(len(x), 4096)
        single = x.astype(self.vectors.dtype)
        parts = summed(lambda nodes: self.vectors[:, nodes] @ single[nodes], pieces)
        parts = (parts * ((1 - self.values) ** -0.5 - 1)).astype(single.dtype)
        added = in_parallel(lambda nodes: parts @ self.vectors[:, nodes], pieces)
        return np.asarray(x + np.concatenate(list(added)))


def stays_below_one(
    operator: Operator, hint: Hint, risk: float, rng: np.random.Generator, progress: Progress
) -> bool:
    """Whether H < I could be shown. If it is false, the answer is yes with probability ≤ `risk`.

    It iterates on A = I - P (I - H) P, since A < I says the same. The hinted eigenvalues are near
    zero there, and the wider the gap below 1, the faster the polynomials grow.
    """
    size = hint.vectors.shape[1]
    enough = 2 * size / (np.pi * risk**2)
    vectors = np.zeros((_MOST_STEPS, size))
    vector = rng.standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, value, coupling = 0.0, 1.0, 0.0  # pⱼ₋₁(1), pⱼ(1) and βⱼ
    total = 1.0
    for step in range(_MOST_STEPS):
        progress("Certifying", np.log(total) / np.log(enough))
        vectors[step] = vector
        stretched = hint.stretch(vector)
        image = vector - hint.stretch(stretched - operator(stretched))
        unscaled = (1 - vector @ image) * value - coupling * previous
        if not unscaled > 0:
            return False
        known = vectors[: step + 1]
        for _ in range(2):
            image -= (known @ image) @ known
        coupling = float(np.linalg.norm(image))
        if unscaled**2 >= (enough - total) * coupling**2:
            return True
        previous, value = value, unscaled / coupling
        total += value**2
        vector = image / coupling
    return False
