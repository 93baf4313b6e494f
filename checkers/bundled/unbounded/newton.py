"""The linear equations of Newton's method on the Bellman equation. Their solutions are only proposals."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bellman import Bellman
from checkers.bundled.qualitative import Exits
from checkers.bundled.unbounded import newton_jit
from checkers.problem import MAX
from checkers.settings import Deadline

Map = Callable[[Floats], Floats]

# A dense factorisation takes 2e7 operations at the first, and 200 MB at the second.
_FEW_STATES, _DENSE_STATES = 300, 5000
_ENTRIES_TO_SUBSTITUTE, _SWEEPS_BETWEEN_SUBSTITUTIONS = 3, 8  # Longer rows soon fill in.
_WORTH_PASSING = 0.2  # With fewer states before all cycles, it pays more to keep the factors for the next solve.
_AFFORDABLE_OPERATIONS = 5e10  # 25 seconds at the sparse rate below.
# On the low side, since a factorisation cannot be interrupted.
_SPARSE_OPERATIONS_A_SECOND, _DENSE_OPERATIONS_A_SECOND = 2e9, 1e10
# Few iterations while a factorisation is the alternative, and a second's work where there is none.
_QUICK_ITERATIONS, _ITERATIONS_WITH_OLD_FACTORS, _KRYLOV_OPERATIONS = 25, 8, 2e9
_SWEEPS_BETWEEN_SOLVES = 20  # They take about half as long as a sparse factorisation.
_TOLERANCE = 0.02  # Inexact Newton: the next step corrects what a solve leaves.


def distributions(bellman: Bellman, values: Floats, choices: Ints, places: Ints) -> tuple[Ints, Ints, Floats]:
    """Offsets, targets and probabilities of the adversary's best response in the last call, which was on `values`.

    `places` gives each state another number, or -1 to leave it out. A choice of -1 has an empty row.
    """
    table, sign = bellman.model._transitions, 1.0 if bellman.adversary is MAX else -1.0
    taken = choices[choices >= 0]
    size = int((table.entry_offsets[1:][taken] - table.entry_offsets[taken]).sum()) + 1
    offsets, targets, shares = into = np.zeros(len(choices) + 1, np.int64), np.empty(size, np.int32), np.empty(size)
    newton_jit.best_responses(table, choices, values, sign, bellman.pivots, places, into)
    return offsets, targets[: offsets[-1]], shares[: offsets[-1]]


def jacobian(bellman: Bellman, values: Floats, choices: Ints, members: Ints, exits: Exits | None) -> sparse.csr_array:
    """The best transitions among the operator's states. Rows at `members` are replaced by their exits."""
    size, places = len(choices), np.full(len(values), -1, dtype=np.int32)
    places[bellman.states] = np.arange(size)
    if exits is not None:
        choices = choices.copy()
        choices[members] = exits.by_choice
    offsets, targets, probabilities = distributions(bellman, values, choices, places)
    offsets = offsets.astype(np.int32 if offsets[-1] < 2**31 else np.int64)
    matrix = sparse.csr_array((probabilities, targets, offsets), (size, size))
    if exits is None:
        return matrix
    is_direct = (exits.to_state >= 0) & (places[exits.to_state] >= 0)
    direct = np.ones(is_direct.sum()), (members[is_direct], places[exits.to_state[is_direct]])
    return sparse.csr_array(matrix + sparse.csr_array(direct, (size, size)))


def _band_operations(matrix: sparse.csr_array) -> float:
    """About the most that a factorisation takes, judged by the band that reordering leaves."""
    rank = np.argsort(reverse_cuthill_mckee(matrix))
    reach = np.abs(np.repeat(rank, np.diff(matrix.indptr)) - rank[matrix.indices])
    return len(rank) * float(reach.max(initial=0)) ** 2


def _with_factors(transitions: sparse.csr_array, damping: float, factors: Map) -> tuple[Map, Map]:
    """Older factors as a right preconditioner, and the preconditioned matrix."""

    def times(vector: Floats) -> Floats:
        guess = factors(vector)
        return (1 + damping) * guess - transitions @ guess

    return factors, times


def _gauss_seidel(transitions: sparse.csr_array, damping: float) -> tuple[Map, Map]:
    """A sweep as a right preconditioner, and the preconditioned matrix. Each reads one triangle."""
    offsets, columns, entries = given = transitions.indptr, transitions.indices, transitions.data
    middles, parted = np.empty_like(offsets[1:]), (np.empty_like(columns), np.empty_like(entries))
    newton_jit.triangles(*given, (middles, *parted, diagonal := np.zeros(len(middles))))
    diagonal = 1 + damping - diagonal

    def sweep(vector: Floats) -> Floats:
        newton_jit.solve_upper(middles, offsets[1:], *parted, diagonal, solution := vector.copy())
        return solution

    def times(vector: Floats) -> Floats:
        newton_jit.subtract_product(offsets[:-1], middles, *parted, sweep(vector), rest := vector.copy())
        return rest

    return sweep, times


class Equations:
    """Solves ((1 + damping) I - P) x = right, for matrices P that change little from one call to the next.

    Substitution does where there are few cycles, and a few iterations where runs end soon. Otherwise it factorises, if
    it can afford to, and uses the factors again.
    """

    def __init__(self, deadline: Deadline) -> None:
        self._deadline, self._is_slow, self._fills_in = deadline, False, False
        self._factors: Map | None = None
        # A better choice shows only one step further after each solve. Where those are dear, sweeps carry it on.
        self.sweeps_between = 0

    def _iterated(
        self, transitions: sparse.csr_array, right: Floats, damping: float, iterations: int
    ) -> tuple[Floats, bool]:
        """The solution, and whether it is close."""
        old = self._factors
        inverse, times = _with_factors(transitions, damping, old) if old else _gauss_seidel(transitions, damping)
        matrix = LinearOperator(transitions.shape, times, dtype=np.float64)
        scale = np.abs(right).max()  # The solver takes tiny right-hand sides for a breakdown.
        with np.errstate(all="ignore"):
            iterate, failure = bicgstab(
                matrix, right / scale, rtol=_TOLERANCE, maxiter=iterations, callback=lambda _: self._deadline.check()
            )
            return scale * inverse(iterate), not failure

    def _factorised(self, transitions: sparse.csr_array, damping: float) -> Map | None:
        from scipy.linalg import lu_factor, lu_solve

        size, seconds = transitions.shape[0], self._deadline.graced.left
        matrix = sparse.csr_array((1 + damping) * sparse.eye_array(size) - transitions)
        if size <= _FEW_STATES or (size <= _DENSE_STATES and matrix.nnz > size * size / 20):
            if size**3 > _DENSE_OPERATIONS_A_SECOND * seconds:
                return None
            factors = lu_factor(matrix.toarray(), check_finite=False)
            return lambda right: lu_solve(factors, right, check_finite=False)
        affordable = min(_AFFORDABLE_OPERATIONS, _SPARSE_OPERATIONS_A_SECOND * seconds)
        if size**3 > affordable and _band_operations(matrix) > affordable:
            return None
        # The diagonal dominates, so it needs no pivoting, and may keep an order that suits a symmetric pattern.
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, panel_size=1, relax=1, options={"SymmetricMode": True}).solve

    def __call__(self, transitions: sparse.csr_array, right: Floats, damping: float) -> Floats:
        """The damping keeps closed loops from making it singular. Raises TimeoutError.

        Under one strategy, runs may never come back to most states. Then only the others need solving for.
        """
        if len(right) <= _FEW_STATES or transitions.nnz > _ENTRIES_TO_SUBSTITUTE * len(right):
            return self._solved(transitions, right, damping)
        passed = newton_jit.before_cycles(transitions.indptr, transitions.indices)
        if len(passed) < _WORTH_PASSING * len(right):
            return self._solved(transitions, right, damping)
        is_kept, solution = np.ones(len(right), bool), right.copy()
        is_kept[passed] = False
        if len(kept := np.flatnonzero(is_kept)):
            rows = transitions[kept]
            places = np.cumsum(is_kept, dtype=rows.indices.dtype) - 1
            among = sparse.csr_array((rows.data, places[rows.indices], rows.indptr), (len(kept), len(kept)))
            solution[kept] = Equations(self._deadline)._solved(among, right[kept], damping)
        newton_jit.fill_in(transitions.indptr, transitions.indices, transitions.data, 1 + damping, passed, solution)
        self.sweeps_between = _SWEEPS_BETWEEN_SUBSTITUTIONS
        return solution

    def _solved(self, transitions: sparse.csr_array, right: Floats, damping: float) -> Floats:
        if len(right) > _FEW_STATES and not self._fills_in and transitions.nnz <= _ENTRIES_TO_SUBSTITUTE * len(right):
            rows = transitions.indptr, transitions.indices, transitions.data
            if len(solution := newton_jit.substituted(*rows, 1 + damping, right)):
                self.sweeps_between = _SWEEPS_BETWEEN_SUBSTITUTIONS
                return solution
            self._fills_in = True
        if len(right) > _FEW_STATES and (self._factors or not self._is_slow):
            iterations = _ITERATIONS_WITH_OLD_FACTORS if self._factors else _QUICK_ITERATIONS
            solution, is_close = self._iterated(transitions, right, damping, iterations)
            if is_close:
                return solution
        if self._factors or not self._is_slow:
            self._is_slow, self._factors = True, self._factorised(transitions, damping)
            self.sweeps_between = _SWEEPS_BETWEEN_SOLVES * (len(right) > _FEW_STATES)
        if self._factors:
            return self._factors(right)
        iterations = max(100, int(_KRYLOV_OPERATIONS / (transitions.nnz + 1) / 4))
        return self._iterated(transitions, right, damping, iterations)[0]
