"""The loss after equal numbers of gradient evaluations: auto beside tuned Adam and SGD, and L-BFGS-B."""

import numpy as np
from scipy import optimize

import sqnx
from benchmarks import datasets
from benchmarks.common import print_table
from sqnx.data import synthetic

BUDGETS, BATCH = (20, 100), 128
TUNING_SEED, SEEDS = 0, (1, 2, 3)
GRID_FACTOR = 3


def main(options):
    rows = []
    for name, (model, start) in problems(options.data).items():
        for passes in BUDGETS:
            solvers = {"auto": (auto, None), "L-BFGS-B": (lbfgsb, None)}
            for label, solver, guess in (("Adam", adam, 0.01), ("SGD", sgd, 0.3)):
                solvers[label] = solver, best_step_size(solver, model, start(TUNING_SEED), passes, guess)
            cells = []
            for solver, lr in solvers.values():
                loss = np.median([solver(model, start(seed), passes, seed, lr) for seed in SEEDS])
                cells.append(f"{loss:.6g}" + ("" if lr is None else f" (lr {lr:.2g})"))
            rows.append([name, passes, *cells])
    print_table(f"The loss reached: the median of {len(SEEDS)} seeds", ["problem", "passes", *solvers], rows)


def problems(folder):
    def normal(model):
        return model, lambda seed: np.random.default_rng(seed).standard_normal(model.n_parameters)

    def own(model):
        return model, model.initial_point

    paper = synthetic()
    found = {"robust, the paper's data": normal(sqnx.LinearModel(paper.X, paper.y, "robust"))}
    if folder.is_dir():
        images, digits = datasets.load("mnist", folder)
        found["robust, raw cpusmall"] = own(sqnx.LinearModel(*datasets.load("cpusmall", folder), "robust"))
        found["non-convex logistic, a9a"] = normal(
            sqnx.LinearModel(*datasets.load("a9a", folder), nonconvex=1e-3)
        )
        found["MLP, MNIST"] = own(sqnx.MLP(images.astype(np.float32), digits, hidden=32, l2=1e-4))
    return found


def best_step_size(solver, model, start, passes, guess):
    """Widen a geometric grid until its best value has a worse one on both sides."""
    losses, wanted = {}, {-2, -1, 0, 1, 2}
    while wanted:
        for power in wanted:
            loss = solver(model, start, passes, TUNING_SEED, guess * GRID_FACTOR**power)
            losses[power] = loss if np.isfinite(loss) else np.inf
        best = min(sorted(losses), key=losses.get)
        wanted = {best - 2, best - 1, best + 1} - losses.keys() if abs(best) < 25 else set()
    return guess * GRID_FACTOR**best


def auto(model, start, passes, seed, lr):
    # The last step may end in a full pass, which must fit in the budget too.
    history = sqnx.minimize(model, start, max_passes=passes, seed=seed).history
    return history["loss"][history["passes"] <= passes + 0.1][-1]


def lbfgsb(model, start, passes, seed, lr):
    losses = []

    def evaluate(x):
        value, gradient = model.value_and_gradient(x)
        losses.append(float(value))
        return losses[-1], gradient.astype(np.float64)

    optimize.minimize(
        evaluate, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0, "maxfun": passes}
    )
    return np.nanmin(losses[:passes])


def sgd(model, start, passes, seed, lr):
    return descend(model, start, passes, seed, lr, lambda gradient, step: gradient)


def adam(model, start, passes, seed, lr):
    mean = square = 0.0

    def direction(gradient, step):
        nonlocal mean, square
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient * gradient
        return mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)

    return descend(model, start, passes, seed, lr, direction)


def descend(model, x, passes, seed, lr, direction):
    """Shuffled minibatches, with a step size that falls linearly to zero."""
    draw, steps = (
        sqnx.ShuffleSampler().open(model.n_samples, seed, np.asarray),
        passes * model.n_samples // BATCH,
    )
    with np.errstate(all="ignore"):
        for step in range(steps):
            gradient = model.gradients(draw(BATCH, step, step * BATCH), x).at_x
            x = x - lr * (1 - step / steps) * direction(gradient, step + 1)
        return float(model.value_and_gradient(x)[0])
