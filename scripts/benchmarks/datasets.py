"""The benchmark's problems: public files from a data folder, and two synthetic sets."""

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.datasets import load_svmlight_file

import sqnx

LARGE = ["a9a", "w8a", "mnist-parity", "ill-conditioned", "sparse-text"]
SMALL = ["mushrooms", "heart_scale", "cocoa_small_train.dat", "spambase.data", "dna.scale", "pendigits"]
SYNTHETIC = ["ill-conditioned", "sparse-text"]


def load(name, folder):
    """Return X and y, with two classes as ±1 and more as 0, 1, 2 and so on."""
    if name == "ill-conditioned":
        return ill_conditioned()
    if name == "sparse-text":
        return sparse_text()
    if name.startswith("mnist"):
        with np.load(folder / "mnist_test.npz") as mnist:
            X, y = mnist["X"] / 255.0, mnist["y"] % 2 if name == "mnist-parity" else mnist["y"]
    elif name == "spambase.data":
        table = np.loadtxt(folder / name, delimiter=",")
        X, y = np.ascontiguousarray(table[:, :-1]), table[:, -1]
    else:
        X, y = load_svmlight_file(folder / name)
        X = sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    if name == "cpusmall":
        return X, y
    labels, numbers = np.unique(y, return_inverse=True)
    return X, 2.0 * numbers - 1 if labels.size == 2 else numbers.astype(float)


def model_of(X, y, kernels=True):
    """The benchmark's objective: logistic or softmax, l2 = 1/n, no intercept."""
    return sqnx.LinearModel(X, y, "logistic" if y.min() == -1 else "softmax", l2=1 / y.size, kernels=kernels)


def ill_conditioned(n_rows=100_000, n_features=100, condition=1e4, seed=0):
    """Gaussian rows whose covariance has this condition number and is rotated, so no diagonal mends it."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
    latent = rng.standard_normal((n_rows, n_features))
    X = latent @ (np.geomspace(1, condition**-0.5, n_features)[:, None] * rotation)
    return X, _labels(latent @ rng.standard_normal(n_features), rng)


def sparse_text(n_rows=200_000, n_features=50_000, words=60, seed=0):
    """Unit-length tf-idf rows of about `words` draws from Zipf's law."""
    rng = np.random.default_rng(seed)
    frequency = 1 / np.arange(1, n_features + 1)
    lengths = 1 + rng.poisson(words - 1, n_rows)
    columns = rng.permutation(n_features)[
        rng.choice(n_features, lengths.sum(), p=frequency / frequency.sum())
    ]
    pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
    X = sparse.csr_matrix((np.ones(columns.size), columns.astype(np.int32), pointers), (n_rows, n_features))
    X.sum_duplicates()
    X.data *= np.log(n_rows / np.bincount(X.indices, minlength=n_features).clip(1))[X.indices] + 1
    X.data /= np.repeat(sparse.linalg.norm(X, axis=1), np.diff(X.indptr))
    return X, _labels(X @ rng.standard_normal(n_features), rng)


def _labels(signal, rng):
    return np.where(rng.random(signal.size) < expit(3 * signal / signal.std()), 1.0, -1.0)
