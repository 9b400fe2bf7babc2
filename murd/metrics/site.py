"""Whether the site can still be told from a scan."""

from collections.abc import Sequence

import numpy as np

from murd._utils.extras import import_extra
from murd.errors import MurdError

_MOST_FOLDS = 10


def site_accuracy(features: np.ndarray, sites: Sequence[str], subjects: Sequence[str]) -> float:
    """Measure how well a classifier can tell the site from each scan's features. It needs the `all` extra.

    A logistic regression is cross-validated, so that it is always tested on people whom it has not seen.

    Args:
        features: An array with a row for each scan and a column for each feature.
        sites: The site of each scan.
        subjects: The person behind each scan.

    Returns:
        The share of scans whose site was guessed, averaged over sites. Chance is one over the number of sites.

    Raises:
        MurdError: If the rows do not match, a feature is not finite, there is only one site, or a site has only one
            person.

    Example:
        >>> features = np.array([[1.0], [1.1], [0.9], [2.0], [2.1], [1.9]])
        >>> murd.metrics.site_accuracy(features, ["a"] * 3 + ["b"] * 3, ["p1", "p2", "p3", "p4", "p5", "p6"])
        1.0
    """
    return balanced_accuracy(np.asarray(sites), predict_sites(features, sites, subjects))


def predict_sites(features: np.ndarray, sites: Sequence[str], subjects: Sequence[str]) -> np.ndarray:
    """Each scan's site, by a logistic regression that was fitted without its subject."""
    linear_model = import_extra("sklearn.linear_model")
    features, labels, people = np.asarray(features, float), np.asarray(sites), np.asarray(subjects)
    if features.ndim != 2 or not len(features) == len(labels) == len(people) or not np.isfinite(features).all():
        raise MurdError("Give finite features, with one row for each entry of sites and of subjects.")
    if len(set(labels)) < 2 or any(len(set(people[labels == site])) < 2 for site in set(labels)):
        raise MurdError("A site classifier needs two or more sites, each with two or more subjects.")
    # Dealing people out site by site keeps every site in every training fold.
    order = {person: index for index, person in enumerate(dict.fromkeys(people[np.argsort(labels, kind="stable")]))}
    folds = np.array([order[person] for person in people]) % _MOST_FOLDS
    predicted = labels.copy()
    for test in (folds == fold for fold in set(folds)):
        scaled = (features - features[~test].mean(0)) / np.maximum(features[~test].std(0), 1e-3)
        classifier = linear_model.LogisticRegression(class_weight="balanced", max_iter=2000)
        predicted[test] = classifier.fit(scaled[~test], labels[~test]).predict(scaled[test])
    return predicted


def balanced_accuracy(sites: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.mean([np.mean(predicted[sites == site] == site) for site in set(sites)]))
