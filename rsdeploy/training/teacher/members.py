"""The classifiers that vote in the teacher. No one of them wins on every kind of scene."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.covariance import ledoit_wolf
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from rsdeploy_runtime.core import Array

_TREES, _MOST_TREE_VALUES = 32, 100_000
_LANDMARKS, _ITERATIONS = 200, 60
# One penalty by two names: scikit-learn 1.10 deprecates `C`, and Python 3.11 gets only older ones.
_WEAK_PENALTY = {"alpha": 0.01} if "alpha" in LogisticRegression().get_params() else {"C": 100}
_USUAL_MARGIN, _GROUP_SHRINKAGE = 4.0, 3.0
_PIXELS_AT_ONCE = 8192


class _Discriminant:
    """Linear discriminant analysis with Ledoit and Wolf's shrinkage, and tempered probabilities.

    scikit-learn's own needs two pixels of every class, and is so sure that it would outvote all.
    Blurred features repeat within a label group, so Ledoit and Wolf's formula, which counts pixels,
    shrinks too little. Given the number of `groups`, the covariance shrinks by that too.
    """

    def __init__(self, standardise: bool, groups: float = np.inf) -> None:
        self.standardise, self.groups = standardise, groups

    def fit(self, features: Array, classes: Array) -> "_Discriminant":
        self.classes_, members, counts = np.unique(classes, return_inverse=True, return_counts=True)
        means = np.array([features[members == n].mean(axis=0) for n in range(len(counts))])
        residuals = (features - means[members]).astype(np.float64)
        spread = residuals.std(axis=0) + 1e-3 * features.std(axis=0) + 1e-6
        spread = spread if self.standardise else np.full_like(spread, np.sqrt(np.mean(spread**2)))
        within = ledoit_wolf(residuals / spread, assume_centered=True)[0]
        shrinkage = _GROUP_SHRINKAGE / max(self.groups - len(counts), 1) ** 0.5
        within += (1e-3 + shrinkage) * np.eye(len(within))
        self.weights_ = np.linalg.solve(within, (means / spread).T) / spread[:, None]
        self.bias_ = np.log(counts) - 0.5 * (means * self.weights_.T).sum(axis=1)
        ranked = np.sort(features @ self.weights_ + self.bias_)
        self.temperature_ = max(1, np.median(ranked[:, -1] - ranked[:, -2]) / _USUAL_MARGIN)
        return self

    def predict_proba(self, features: Array) -> Array:
        scores = features @ self.weights_.astype(np.float32) + self.bias_
        return np.asarray(special.softmax(scores / self.temperature_, axis=1))


def _new_classifier(method: str, features: Array, classes: int, groups: int, seed: int) -> Any:
    if method == "trees":
        # Every node holds a value for each class.
        leaf = -(-len(features) * classes // _MOST_TREE_VALUES)
        return ExtraTreesClassifier(_TREES, min_samples_leaf=leaf, random_state=seed)
    if method == "kernel":
        gamma, count = 0.5 / (features.var(axis=0).sum() + 1e-6), min(_LANDMARKS, len(features))
        landmarks = Nystroem(gamma=float(gamma), n_components=count, random_state=seed)
        return make_pipeline(landmarks, LogisticRegression(**_WEAK_PENALTY, max_iter=_ITERATIONS))
    if method == "scaled_lda":
        return _Discriminant(standardise=True, groups=groups)
    # Principal components keep their sizes, or the faintest, which are noise, would count most.
    return _Discriminant(standardise=False)


@contextmanager
def fitting_quietly() -> Iterator[None]:
    """Hide what scikit-learn says of early stops, and keep BLAS from competing with our threads."""
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore", ConvergenceWarning)  # Stopping early regularises.
        warnings.filterwarnings("ignore", "The number of unique classes")
        yield


def quick_vote(features: Array, classes: Array, asked: Array, seed: int) -> Array:
    """Return the classes that LDA and a few trees, fitted to (pixels, channels), give others."""
    trees = ExtraTreesClassifier(_TREES // 2, random_state=seed).fit(features, classes)
    linear = _Discriminant(standardise=True).fit(features, classes)
    votes = trees.predict_proba(asked) + linear.predict_proba(asked)
    return np.asarray(linear.classes_[votes.argmax(axis=1)])


class _Member(NamedTuple):
    method: str
    kinds: tuple[str, ...]
    most_pixels: int


MEMBERS = {
    "spectral_lda": _Member("lda", ("spectrum",), 20_000),
    "band_trees": _Member("trees", ("bands",), 3000),
    "spectral_kernel": _Member("kernel", ("components",), 2000),
    "spatial_lda": _Member("scaled_lda", ("components", "blurred", "texture"), 20_000),
    "spatial_trees": _Member(
        "trees", ("bands", "components", "blurred", "walked", "texture"), 3000
    ),
    "spatial_kernel": _Member("kernel", ("components", "blurred", "texture"), 2000),
}
"""The members by name. The first three see only the pixel itself."""

PIXEL_MEMBERS = slice(2)
"""The members whose mean is a pixel's own answer."""


class Committee:
    """Every member, fitted to (pixels, channels) and their indices among `count` classes.

    The pixels lie in so many label `groups`.
    """

    def __init__(
        self,
        channels: Mapping[str, Array],
        features: Array,
        classes: Array,
        count: int,
        groups: int,
        random: np.random.Generator,
    ) -> None:
        self._count, self._fitted = count, []
        # Each class's first pixel comes first, so that a member with a limit misses no class.
        order = random.permutation(len(classes))
        is_later = ~np.isin(np.arange(len(order)), np.unique(classes[order], return_index=True)[1])
        order = order[np.argsort(is_later, kind="stable")]
        for member in MEMBERS.values():
            columns = np.concatenate([channels[kind] for kind in member.kinds])
            rows, seed = order[: member.most_pixels], int(random.integers(2**31))
            seen = features[np.ix_(rows, columns)].astype(np.float32)
            estimator = _new_classifier(member.method, seen, count, groups, seed)
            self._fitted.append((columns, estimator.fit(seen, classes[rows])))

    def votes(self, features: Array) -> Array:
        """Return probabilities as (members, pixels, classes)."""
        votes = np.zeros((len(self._fitted), len(features), self._count), np.float32)
        for start in range(0, len(features), _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            for vote, (columns, estimator) in zip(votes, self._fitted, strict=True):
                seen = features[part][:, columns].astype(np.float32, copy=False)
                vote[part][:, estimator.classes_] = estimator.predict_proba(seen)
        return votes
