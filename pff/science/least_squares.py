"""Sparse least squares for y = A x + G v, where each row touches one star (x) and one visit (v).

Each star's and each visit's columns are made orthonormal. Eliminating the visits then leaves the normal
matrix N = I − C Cᵀ with C = AᵀG, whose eigenvalues run from 1 (a mode that no visit can imitate) to 0 (a
mode that the visits absorb completely, and the data leave free).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

WEAK = 1e-6  # a mode with a smaller eigenvalue amplifies noise more than a thousandfold
DAMPING = 1e-13  # lets the singular matrix be factored; refinement removes its bias
SEARCHED_MODES = 12
EXACT_ROWS = 2000
DRAWS = 256
BATCH = 32


class Blocks:
    """Orthonormal columns for unknowns that come in independent groups."""

    def __init__(self, partials: np.ndarray, group: np.ndarray) -> None:
        rows, size = partials.shape
        entries, scales = partials, np.eye(size)
        for _ in range(2):  # the second pass removes the rounding error of the first
            normal = np.zeros((group.max() + 1, size, size))
            np.add.at(normal, group, entries[:, :, None] * entries[:, None, :])
            values, vectors = np.linalg.eigh(normal)
            step = vectors / np.sqrt(np.maximum(values, 1e-14 * values[:, -1:]))[:, None, :]
            entries, scales = np.einsum("ni,nij->nj", entries, step[group]), scales @ step
        columns = size * group[:, None] + np.arange(size)
        self.matrix = sparse.csr_array((entries.ravel(), columns.ravel(), size * np.arange(rows + 1)))
        self.to_units = sparse.bsr_array((scales, np.arange(len(scales)), np.arange(len(scales) + 1))).tocsr()


class System:
    def __init__(self, stars: Blocks, visits: Blocks) -> None:
        self.stars, self.visits = stars, visits
        self._coupling = (stars.matrix.T @ visits.matrix).tocsr()
        self._by_star = self._coupling.shape[0] <= self._coupling.shape[1]  # factor the smaller side
        side = self._coupling if self._by_star else self._coupling.T
        damped = (1 + DAMPING) * sparse.eye_array(side.shape[0]) - side @ side.T
        self._factor = splu(
            damped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        self.eigenvalues, self._modes = self._weakest_modes()
        self.hold(int(np.sum(self.eigenvalues < WEAK)))

    def hold(self, count: int) -> None:
        """Treat this many of the weakest modes as free."""
        self._free = self._modes[:, :count]
        self.free_modes = np.linalg.qr(self.stars.to_units @ self._free)[0]  # orthonormal, in units of x

    def solve(self, y: np.ndarray) -> np.ndarray:
        """The best x that has no part along the free modes, for one y or for columns of them."""
        pull = self.stars.matrix.T @ self._beyond_visits(y)
        x = self.stars.to_units @ self._damped_inverse(pull - self._free @ (self._free.T @ pull))
        return x - self.free_modes @ (self.free_modes.T @ x)

    def solve_visits(self, y: np.ndarray) -> np.ndarray:
        return self.visits.to_units @ (self.visits.matrix.T @ y)

    def deviations(self) -> np.ndarray:
        """The standard deviation of x for unit noise: exact for a small problem, else sampled."""
        rows = self.stars.matrix.shape[0]
        if rows <= EXACT_ROWS:
            return np.linalg.norm(self.solve(np.eye(rows)), axis=1)
        random = np.random.default_rng(0)
        batches = (self.solve(random.standard_normal((rows, BATCH))) for _ in range(DRAWS // BATCH))
        return np.sqrt(sum(np.sum(x**2, axis=1) for x in batches) / DRAWS)

    def _beyond_visits(self, y: np.ndarray) -> np.ndarray:
        return y - self.visits.matrix @ (self.visits.matrix.T @ y)

    def _damped_inverse(self, pull: np.ndarray) -> np.ndarray:
        if self._by_star:
            return self._factor.solve(pull)
        return (pull + self._coupling @ self._factor.solve(self._coupling.T @ pull)) / (
            1 + DAMPING
        )  # Woodbury

    def _weakest_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Inverse iteration draws random vectors towards the weakest modes."""
        modes = np.random.default_rng(0).standard_normal((self._coupling.shape[0], SEARCHED_MODES))
        for _ in range(3):
            modes = np.linalg.qr(self._damped_inverse(modes))[0]
        seen = self._beyond_visits(self.stars.matrix @ modes)
        values, vectors = np.linalg.eigh(seen.T @ seen)
        return values, modes @ vectors
