"""Newton steps on the Bellman equation, for models that mix too slowly to iterate. They only propose."""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import bicgstab, splu

from abstraction.runtime.arrays import Floats, Ints, owners
from checkers.bundled.bellman import Bellman
from checkers.bundled.end_components import Exits

_DENSE_STATES = 5000
_AFFORDABLE_OPERATIONS = 2e10
_KRYLOV_OPERATIONS = 2e9


def jacobian(bellman: Bellman, values: Floats, choices: Ints, members: Ints, exits: Exits | None) -> sparse.csr_array:
    """The best transitions among the operator's states. Rows at `members` are replaced by their exits."""
    choices, straight = choices.copy(), np.full(len(choices), -1)
    if exits is not None:
        choices[members], straight[members] = exits.by_choice, exits.to_state
    ordinary, direct = np.flatnonzero(choices >= 0), np.flatnonzero(straight >= 0)
    rows, columns, entries = direct, straight[direct], np.ones(len(direct))
    if len(ordinary):
        offsets, targets, probabilities = bellman.distributions(values, choices[ordinary])
        used = probabilities > 0
        rows = np.concatenate([rows, ordinary[owners(offsets)[used]]])
        columns, entries = (np.concatenate([columns, targets[used]]), np.concatenate([entries, probabilities[used]]))
    return sparse.csr_array((entries, (rows, columns)), (len(choices), len(values)))[:, bellman.states]


def _is_narrow(matrix: sparse.csr_array) -> bool:
    """Whether a factorisation stays affordable, judged by the band that reordering leaves."""
    rank = np.argsort(reverse_cuthill_mckee(matrix))
    rows, columns = matrix.nonzero()
    return len(rank) * float(np.abs(rank[rows] - rank[columns]).max(initial=0)) ** 2 <= _AFFORDABLE_OPERATIONS


def correction(transitions: sparse.csr_array, residual: Floats, damping: float, deadline: float) -> Floats:
    """Solve ((1 + damping) I - P) x = residual. The damping keeps closed loops from making it singular.

    An iterative solver that is still at work at the `deadline` gives NaN.
    """
    size = len(residual)
    matrix = sparse.csr_array((1 + damping) * sparse.eye_array(size) - transitions)
    if size <= _DENSE_STATES and matrix.nnz > size * size / 20:
        return np.linalg.solve(matrix.toarray(), residual)
    if _is_narrow(matrix):
        return splu(matrix.tocsc()).solve(residual)
    scale = np.abs(residual).max()  # The solver takes tiny right-hand sides for a breakdown.
    steps = max(100, int(_KRYLOV_OPERATIONS / matrix.nnz / 2))
    diagonal = sparse.diags_array(1 / matrix.diagonal())

    def watch(_: Floats) -> None:
        if time.monotonic() > deadline:
            raise TimeoutError

    try:
        return scale * bicgstab(matrix, residual / scale, rtol=1e-10, maxiter=steps, M=diagonal, callback=watch)[0]
    except TimeoutError:
        return np.full(size, np.nan)
