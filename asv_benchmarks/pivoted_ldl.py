"""The LDL' with 1x1 and 2x2 pivots, on the KKT matrices of nonconvex optimal control."""

import numpy as np
import scipy.sparse as sp

from karush.linalg.lu import as_columns
from karush.linalg.pivoted_ldl import PivotedLDL

STATES, CONTROLS = 3, 2


def control_kkt(stages):
    rng, width = np.random.default_rng(0), STATES + CONTROLS
    step = np.eye(STATES, width) + 0.1 * rng.normal(size=(STATES, width))
    A = sp.kron(sp.eye_array(stages, stages + 1), step, format="csr")
    A -= sp.kron(sp.eye_array(stages, stages + 1, k=1), sp.eye_array(STATES, width), format="csr")
    H = sp.diags_array(rng.normal(size=A.shape[1]))
    return sp.block_array([[H, A.T], [A, None]])


class Pivoting:
    params = (1, 12, 6000)
    param_names = ("stages",)

    def setup(self, stages):
        K = control_kkt(stages)
        self.matrix, self.right_side = as_columns(K), np.ones(K.shape[0])
        self.ldl = PivotedLDL(K.shape[0], K.nnz)
        self.ldl.factorize(self.matrix)
        self.time_solve(stages)

    def time_analyse_and_factorize(self, stages):
        self.ldl.factorize(self.matrix)

    def time_factorize(self, stages):
        self.ldl.factorize(self.matrix, same_pattern=True)

    def time_solve(self, stages):
        self.ldl.solve(self.right_side)

    def track_factor_entries(self, stages):
        return int(self.ldl.factor.start[self.ldl.factor.steps])

    track_factor_entries.unit = "entries"
