"""The exact posterior when every test is a measured value and every prior is flat.

With nu = n - p and s² the residual variance, ``nu s² / sigma²`` is chi-square, and theta given
sigma is normal about the least-squares estimate with covariance ``sigma² (X'X)⁻¹``.
"""

import numpy as np
from scipy import linalg, special

from bayesrel._arguments import Array
from bayesrel.calibration._design import Design, triangle_of
from bayesrel.calibration._law import Law
from bayesrel.calibration._sobol import normals_and_chi


class Conjugate:
    def __init__(self, design: Design) -> None:
        count, size = design.terms.shape
        triangle = triangle_of(np.column_stack([design.terms, design.lower]))
        self.root = linalg.solve_triangular(triangle[:size, :size], np.eye(size))
        self.theta = linalg.solve_triangular(triangle[:size, :size], triangle[:size, size])
        self.freedom = count - size
        self.s = abs(triangle[size, size]) / np.sqrt(self.freedom)
        self.mle = np.append(self.theta, self.s * np.sqrt(self.freedom / count))

    @property
    def mean(self) -> Array:
        half = self.freedom / 2
        return np.append(self.theta, self.s * np.sqrt(half) / special.poch(half - 0.5, 0.5))

    @property
    def _mean_variance(self) -> float:
        return self.s**2 * self.freedom / (self.freedom - 2) if self.freedom > 2 else np.inf

    @property
    def sd(self) -> Array:
        theta = np.sqrt(self._mean_variance) * np.linalg.norm(self.root, axis=1)
        return np.append(theta, np.sqrt(self._mean_variance - self.mean[-1] ** 2))

    @property
    def correlation(self) -> Array:
        unit = self.root / np.linalg.norm(self.root, axis=1, keepdims=True)
        return linalg.block_diag(unit @ unit.T, 1.0)

    def quantile(self, probability: float) -> Array:
        spread = self.s * np.linalg.norm(self.root, axis=1)
        theta = self.theta + spread * special.stdtrit(self.freedom, probability)
        sigma = self.s * np.sqrt(self.freedom / special.chdtri(self.freedom, probability))
        return np.append(theta, sigma)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        normals, chi = normals_and_chi(count, len(self.theta), self.freedom, rng)
        sigma = self.s / chi
        return rng.permutation(np.hstack([self.theta + sigma * normals @ self.root.T, sigma]))

    def leverage(self, terms: Array) -> Array:
        return np.sum((terms @ self.root) ** 2, axis=-1)

    def predictive_variance(self, terms: Array) -> Array:
        return self._mean_variance * (1 + self.leverage(terms))

    def predictive(self, terms: Array) -> Law:
        """A Student-t, of the transformed capacity less the base."""
        scale = self.s * np.sqrt(1 + self.leverage(terms))
        return Law(terms @ self.theta, scale, nu=np.array([float(self.freedom)]))
