"""Gauss rules for laws on finitely many points (Golub and Welsch, 1969)."""

import numpy as np

from stabilize.numerics.dense import Array


def gauss_rules(
    x: Array, weights: Array, orders: tuple[int, ...], exhausted: float
) -> list[tuple[Array, Array]]:
    """Nodes and weights of each of the ascending orders, for the law in each row of x and weights.

    A Lanczos vector shorter than ``exhausted`` shows that a law has no more points to tell apart. Its
    further nodes have the weight 0.
    """
    # The Lanczos process gives an orthonormal basis of polynomials, evaluated at the points.
    total = weights.sum(axis=1, keepdims=True)
    basis = np.zeros((len(x), orders[-1], x.shape[1]))
    basis[:, 0] = np.sqrt(weights / total)
    for j in range(1, orders[-1]):
        vector, known = (x * basis[:, j - 1])[:, None], basis[:, :j]
        for _ in range(2):  # once leaves rounding along the known vectors
            vector = vector - vector @ known.mT @ known
        norm = np.linalg.norm(vector[:, 0], axis=1, keepdims=True)
        basis[:, j] = vector[:, 0] / np.where(norm > exhausted, norm, np.inf)

    # In that basis x is the Jacobi matrix. Its eigenvalues are the nodes, and the squares of its
    # eigenvectors' first entries the weights.
    jacobi = basis * x[:, None] @ basis.mT
    spectra = (np.linalg.eigh(jacobi[:, :order, :order]) for order in orders)
    return [(nodes, total * vectors[:, 0] ** 2) for nodes, vectors in spectra]
