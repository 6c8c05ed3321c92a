"""The workspace of the active-set methods that keep the KKT matrix factorized."""

from karush.linalg.pause import Paused
from karush.linalg.updated_kkt import UpdatedKKT
from karush.model.result import Details
from karush.qp.methods.active_set.workspace import ActiveWorkspace
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.active import working_set
from karush_kernels.qp.active.block_lu import REQUESTED
from karush_kernels.qp.active.systems import solve_with_updates


class KKTWorkspace(ActiveWorkspace):
    kkt: UpdatedKKT
    _trusted = False
    _repairs_followed = 0

    def crash(self) -> None:
        self.guess_basis(self.kkt.lu, self.kkt.base)
        self.adopt_working_set()

    def adopt_working_set(self) -> None:
        working_set.sides_to_inside(self.state)
        self._trusted = False

    def request_factorization(self) -> None:
        self.kkt.updates.due = REQUESTED

    def _solve_scaled(self, vector: Floats) -> None:
        while not self.catch_up():
            pass
        solve_with_updates(self.state, vector)
        self.kkt.raise_error()

    def catch_up(self) -> bool:
        """Go on with any factorization that is due, and say whether it is done."""
        self._follow_repairs()
        if self.kkt.lost_factors:
            self.request_factorization()
        if self.kkt.updates.due:
            self.kkt.may_pause = True
            try:
                self.factorize()
            except Paused:
                return False
        return True

    def factorize(self) -> None:
        """Factorize, and have the point recomputed. A repair changes the working set."""
        state = self.state
        state.task = min(state.task, codes.REFRESH)
        try:
            self.kkt.factorize(self._trusted, 10 * self.data_error)
        finally:
            self._follow_repairs()
        state.refinements = self.kkt.refinements
        self._trusted = True

    def _follow_repairs(self) -> None:
        if self.kkt.repairs > self._repairs_followed:
            working_set.inside_to_sides(self.state)
            self.state.task = codes.RESET
            self._repairs_followed = self.kkt.repairs

    def details(self, point: Point) -> Details:
        updates = self.kkt.updates
        return Details(
            super().details(point),
            base=updates.Y.rows,
            border=updates.C.order,
            Y_nonzeros=int(updates.Y.start[updates.Y.columns]),
            Z_nonzeros=int(updates.Z.start[updates.Z.columns]),
            factorizations=self.kkt.factorizations,
            factorization_reason=self.kkt.reason,
            repairs=self.kkt.repairs,
        )
