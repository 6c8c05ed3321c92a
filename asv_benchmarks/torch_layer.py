"""The PyTorch layer on 128 dense QPs. `python -m benchmarks.torch_layer` compares it with qpth."""

import importlib.util

import numpy as np


class Layer:
    params = (10, 50), (1, 2)
    param_names = "variables", "threads"

    def setup(self, n, threads):
        if importlib.util.find_spec("torch") is None:
            raise NotImplementedError("needs torch")
        import torch

        rng = np.random.default_rng(0)
        root, A = rng.normal(size=(2, 128, n, n))
        P, q = root @ root.swapaxes(1, 2) / n + 0.1 * np.eye(n), rng.normal(size=(128, n))
        arrays = P, q, A, rng.random((128, n))
        self.data = [torch.tensor(array, requires_grad=True) for array in arrays]
        self.loss = self.forward(threads).square().sum()
        self.time_backward(n, threads)

    def forward(self, threads):
        from karush.interfaces.torch import solve_qp

        P, q, A, u = self.data
        return solve_qp(P, q, A=A, u=u, threads=threads)

    def time_forward(self, n, threads):
        self.forward(threads)

    def time_backward(self, n, threads):
        self.loss.backward(retain_graph=True)
