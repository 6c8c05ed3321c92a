"""The quasi-Newton models against the textbook's dense formulas."""

import itertools

import numpy as np
import pytest

import karush
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.subproblems.hessians import LimitedMemory, choose_model

N, BLOCKS = 6, np.array([4, 0, 4, 9, 0, 4])
RNG = np.random.default_rng(0)
ROOT = np.eye(N) + 0.1 * RNG.normal(size=(N, N))
H = ROOT.T @ ROOT * (BLOCKS[:, None] == BLOCKS)
POINTS = RNG.normal(size=(N + 2, N))
STEPS, SIZES = np.diff(POINTS, axis=0), np.maximum(np.abs(POINTS[0]), 1)


def follow(name, hessian=H, memory=3):
    """The model as a dense matrix, after each step on a quadratic."""
    nlp = karush.NLP(np.sum, POINTS[0], gradient=lambda x: hessian @ x, hessian_blocks=BLOCKS)
    evaluator = Evaluator(nlp)
    samples = [evaluator.sample(x.copy()) for x in POINTS]
    assert all(map(evaluator.differentiate, samples))
    model = choose_model(name, evaluator, memory)
    model.start(samples[0], np.zeros(0))
    for old, new in itertools.pairwise(samples):
        model.follow(old, new, np.zeros(0))
        matrix = model.matrix.as_scipy().toarray()
        for u, v in model.factors():
            matrix = (np.eye(N) + np.outer(v, u)) @ matrix @ (np.eye(N) + np.outer(u, v))
        yield matrix


def bfgs(hessian, steps, first, sizes=1.0):
    """From a multiple of the identity in these sizes."""
    metric = np.eye(len(first)) / sizes**2
    B = first @ hessian @ first / (first @ metric @ first) * metric
    for s in steps:
        r, image = hessian @ s, B @ s
        B = B + np.outer(r, r) / (s @ r) - np.outer(image, image) / (s @ image)
    return B


def test_bfgs():
    for k, matrix in enumerate(follow("bfgs")):
        assert np.allclose(matrix, bfgs(H, STEPS[: k + 1], STEPS[0], SIZES))


def test_block_bfgs():
    *_, matrix = follow("block-bfgs")
    for label in set(BLOCKS):
        block, steps = np.ix_(label == BLOCKS, label == BLOCKS), STEPS[:, label == BLOCKS]
        assert np.allclose(matrix[block], bfgs(H[block], steps, steps[0], SIZES[label == BLOCKS]))
    assert not matrix[H == 0].any()


def test_limited_memory_is_bfgs_on_the_last_steps():
    for k, matrix in enumerate(follow("limited-memory")):
        assert np.allclose(matrix, bfgs(H, STEPS[: k + 1][-3:], STEPS[k]))


@pytest.mark.parametrize("name", ["sr1", "block-sr1"])
def test_sr1_finds_an_indefinite_hessian(name):
    *_, matrix = follow(name, H - np.eye(N))
    assert np.allclose(matrix, H - np.eye(N))


@pytest.mark.parametrize("name", ["bfgs", "block-bfgs", "limited-memory"])
def test_damping_keeps_bfgs_definite(name):
    for matrix in follow(name, H - np.eye(N)):
        assert np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(("n", "memory", "limited"), [(200, 8, 0), (201, 8, 1), (201, 0, 0)])
def test_auto_turns_to_limited_memory(n, memory, limited):
    model = choose_model("auto", Evaluator(karush.NLP(np.sum, np.zeros(n))), memory)
    assert isinstance(model, LimitedMemory) == limited
