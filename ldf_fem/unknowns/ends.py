"""A history's ends together, with the one k that they share."""

from collections.abc import Sequence

import numpy as np

from ldf_fem.action.action import Action
from ldf_fem.algebra.linear import Operator
from ldf_fem.errors import InputError
from ldf_fem.unknowns.end import Condition, End


class Ends:
    """The final profile and any start, placed by their potentials [end, unknown]. Collective.

    k is the bias, if that is given. For a value, k is found anew for each potential, so that the
    ends add a certain *portion* to the quantity that their given profiles have.

    Attributes:
        free: Those that may vary, by number.
        finds_k: Whether k follows from a portion.
        k, portion, free_energy: As last placed; the last is infinite if that failed.
        at_rest: The given profiles' part of the quantity.
        variance: How the portion grows with k, as last linearised.
    """

    def __init__(
        self, action: Action, conditions: Sequence[Condition], tolerance: float, is_valued: bool
    ) -> None:
        self._action, self._dot = action, action.state.assembler.dot
        self.each = [End(action, condition, tolerance) for condition in conditions]
        self.free = {number: end for number, end in enumerate(self.each) if end.is_free}
        self.finds_k = is_valued and any(end.counts for end in self.each)
        self.k, self.portion, self.free_energy = 0.0, 0.0, np.inf
        self.at_rest = sum(end.integral(end.w * end.given) for end in self.each)
        self._placed: tuple[np.ndarray, float | None] | None = None
        spread = sum(end.integral(abs(end.w)) for end in self.each)
        self._precision = 1e-14 * action.equilibrium.density_scale * spread
        greatest = np.abs(self.each[0].w).max(initial=0)
        self.greatest_weight = max(action.layout.world.allgather(greatest)) + 1e-300

    @property
    def deviations(self) -> np.ndarray:
        return np.array([end.deviation for end in self.each])

    def place(self, potentials: np.ndarray, k: float, portion: float | None) -> bool:
        """Set the ends at this k, or start from it to find the portion; whether that worked."""
        is_known = self._placed is not None and np.array_equal(potentials, self._placed[0])
        is_known = is_known and (k == self.k if portion is None else portion == self.portion)
        if not all(self._action.layout.world.allgather(is_known)):
            self.free_energy, self.portion = np.inf, portion or 0.0
            for end, eta in zip(self.each, potentials, strict=True):
                end.aim(eta)
            self._find_k(k, portion)
        is_placed = bool(np.isfinite(self.free_energy))
        self._placed = (potentials.copy(), portion) if is_placed else None
        return is_placed

    def adapt(self, tolerance: float) -> None:
        """Fit the rules to the profiles last placed."""
        for end in self.free.values():
            end.tolerance = tolerance
            # Short of the full potential, which between the old rule's points may be out of reach.
            end.use(end.adapted(0.9 if self._placed else 0.0))
        self._placed, self.at_rest = None, sum(e.integral(e.w * e.given) for e in self.each)

    def require_within_reach(self, value: float, name: str) -> None:
        """Refuse a value that no final profile and start within the model's range add up to."""
        limits = np.zeros(2)
        for end in self.each:
            w = np.where(abs(end.w) < 1e-12 * self.greatest_weight, np.nan, end.w)
            may_vary = end.is_free or end is self.each[0]
            terms = np.outer(self._action.state.model.range, w) if may_vary else [w * end.given] * 2
            limits += [
                end.integral(np.where(np.isnan(w), 0, row)) for row in np.sort(terms, axis=0)
            ]
        if not limits[0] + 1e-12 * abs(value) < value < limits[1] - 1e-12 * abs(value):
            raise InputError(
                f"the {name} cannot reach {value:g}: with this weight and the model's range "
                f"it lies strictly between {limits[0] + 0:.6g} and {limits[1] + 0:.6g}"
            )

    def linearise(self) -> None:
        action = self._action
        self._coupling, self._along_weight = np.zeros((2, len(self.each), action.shape[1]))
        self._haste: Operator | None = None
        for number, end in self.free.items():
            end.linearise()
            self._coupling[number] = end.coupling
            self._along_weight[number] = end.compliance.solve(end.coupling)
            if action.grid.start and not action.grid.is_open:
                spread = 2 * action.grid.duration / action.equilibrium.curvature
                self._haste = (self._haste or action.state.stiffness.scaled(spread)).plus(
                    1, end.compliance
                )
        # A weight that the elements hold exactly would make η and k trade places freely.
        self.variance = (1 + 1e-9) * sum(end.variance for end in self.free.values())

    def k_for(self, potentials: np.ndarray, portion: float) -> float:
        """How k follows a small change of the potentials and the portion."""
        if not self.finds_k:
            return 0.0
        return (
            float(portion - self._dot(self._coupling.ravel(), potentials.ravel())) / self.variance
        )

    def response(self, potentials: np.ndarray, portion: float) -> np.ndarray:
        """How the ends' moments follow it."""
        moments = self.k_for(potentials, portion) * self._coupling
        for number, end in self.free.items():
            moments[number] += end.compliance.times(potentials[number])
        return moments

    def precondition(self, loads: np.ndarray) -> np.ndarray:
        """About the potentials that these forces call forth."""
        potentials, along = np.zeros_like(loads), self._along_weight.ravel()
        for number, end in self.free.items():
            potentials[number] = end.compliance.solve(loads[number])
        if self.finds_k:  # the inverse of `response`, by Sherman and Morrison's formula
            hidden = self.variance - self._dot(along, self._coupling.ravel())
            potentials += self._along_weight * self._dot(along, loads.ravel()) / hidden
        if self._haste is not None:  # in a short time the ends' slow modes can differ little
            signs = np.array([1, -1]) * [end.is_free for end in self.each]
            potentials -= np.outer(signs, self._haste.solve(signs @ loads))
        return potentials

    def _find_k(self, k: float, portion: float | None) -> None:
        """By Newton's method, within a shrinking bracket."""
        below, above, equilibrium = -np.inf, np.inf, self._action.equilibrium
        stride = max(abs(k), equilibrium.curvature * equilibrium.room / self.greatest_weight) / 8
        for _ in range(60):
            with np.errstate(all="ignore"):
                held, slope = np.sum([end.attempt(k) for end in self.each], axis=0)
                miss = 0 * held if portion is None else held - portion
                guess = k - np.divide(miss, slope)
            if abs(miss) <= self._precision + 1e-12 * abs(portion or 0) or guess == k:
                self.k, self.portion = float(k), float(held if portion is None else portion)
                self.free_energy = sum(end.settle() for end in self.each) - k * miss
                return
            if portion is None or np.isnan(miss):  # which is ∞ − ∞: no k will do
                return
            below, above = (below, k) if miss > 0 else (k, above)
            if above - below < 1e-12 * abs(k):
                return
            if not max(below, k - 8 * stride) < guess < min(above, k + 8 * stride):
                is_bracketed, stride = np.isfinite(below + above), 2 * stride
                guess = (below + above) / 2 if is_bracketed else k - np.sign(miss) * stride
            k = guess
