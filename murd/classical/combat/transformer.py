"""ComBat as a step of a scikit-learn pipeline. It follows scikit-learn's conventions, and works without it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from murd._utils.extras import import_extra
from murd.classical.combat.fit import CombatFit
from murd.classical.combat.tables import combat
from murd.errors import MurdError, unknown, warn
from murd.tables.covariates import Names
from murd.tables.frames import is_frame, open_table
from murd.tables.measures import DataFrame, MeasureTable


@dataclass(eq=False)
class CombatTransformer:
    """ComBat as a step of a scikit-learn pipeline, so that the test rows of a cross-validation do not shape it.

    Never keep the variable that you predict, since each test row would be adjusted by its own answer.

    Args:
        site, keep, features, reference, fit_on, smooth, subject, log, mean_only: These mean the same as in
            `murd.combat`.
        passthrough: Whether `transform` gives the whole table. By default it gives the measures alone, so that the
            next step sees neither the site nor the covariates.

    Attributes:
        fit_: The `CombatFit`, once `fit` has been called.
        feature_names_in_: The names of the columns that `fit` was given.
        n_features_in_: The number of those columns.

    Example:
        >>> import pandas as pd
        >>> frame = pd.read_csv("measures.csv")
        >>> step = murd.CombatTransformer(keep=["age"]).set_output(transform="pandas")
        >>> step.set_params(log=True).get_params()["log"]
        True
        >>> step.fit(frame[:8]).transform(frame).shape
        (12, 2)
        >>> step.get_feature_names_out().tolist()
        ['lh_a', 'lh_b']
    """

    site: str = "site"
    keep: Names = ()
    features: Names | None = None
    reference: str | None = None
    fit_on: str | None = None
    smooth: Names = ()
    subject: str | None = None
    log: bool = False
    mean_only: bool = False
    passthrough: bool = False

    def fit(self, X: DataFrame, y: Any = None) -> "CombatTransformer":
        """Learn the sites' effects.

        Args:
            X: A pandas DataFrame with the site, the covariates and the measures.
            y: What the pipeline predicts. It does not enter the fit, but a warning says if it is a kept covariate.

        Returns:
            This transformer.

        Raises:
            MurdError: If `X` is not a DataFrame, or `murd.combat` refuses it.
        """
        options = self.get_params()
        del options["passthrough"]
        self.fit_: CombatFit = combat(_checked(X), **options)
        self.feature_names_in_ = np.array(X.columns, object)
        self.n_features_in_ = X.shape[1]
        table = open_table(X, self.site)
        self._measure_names = self.feature_names_in_[table.indices(self.fit_.features)]
        if y is not None:
            _warn_if_kept(np.asarray(y), table, list(self.fit_.coding))
        return self

    def transform(self, X: DataFrame) -> DataFrame:
        """Harmonize rows by what `fit` learned.

        Args:
            X: A pandas DataFrame with the columns that were fitted.

        Returns:
            A new DataFrame with the index of `X`.

        Raises:
            MurdError: If `fit` has not been called, or never saw a site or a group of `X`.
        """
        self._check_fitted()
        if self.passthrough:
            return self.fit_.apply(_checked(X))
        _, values = self.fit_.harmonize(open_table(_checked(X), self.site))
        return import_extra("pandas").DataFrame(values, index=X.index, columns=self._measure_names.tolist())

    def fit_transform(self, X: DataFrame, y: Any = None) -> DataFrame:
        """Call `fit` and then `transform` on the same rows, as a pipeline does with its training rows.

        Args:
            X, y: These mean the same as in `fit`.

        Returns:
            A new DataFrame with the index of `X`.

        Raises:
            MurdError: If `X` is not a DataFrame, or `murd.combat` refuses it.

        Example:
            >>> import pandas as pd
            >>> from sklearn.linear_model import LogisticRegression
            >>> from sklearn.pipeline import make_pipeline
            >>> frame = pd.read_csv("measures.csv")
            >>> step = murd.CombatTransformer(keep=["age"], log=True)
            >>> step.fit_transform(frame).shape
            (12, 2)
            >>> classifier = make_pipeline(step, LogisticRegression()).fit(frame.drop(columns="sex"), frame["sex"])
        """
        return self.fit(X, y).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Args:
            input_features: This is ignored. A pipeline passes it to every step.

        Returns:
            An array of the names.

        Raises:
            MurdError: If `fit` has not been called.
        """
        self._check_fitted()
        return (self.feature_names_in_ if self.passthrough else self._measure_names).copy()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """List the options, as scikit-learn does to copy a step.

        Args:
            deep: This is ignored, since the transformer holds no other step.

        Returns:
            A dictionary of the constructor's arguments.
        """
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def set_params(self, **options: Any) -> "CombatTransformer":
        """Change options, as a grid search does. They take effect at the next `fit`.

        Args:
            **options: New values for any of the constructor's arguments.

        Returns:
            This transformer.

        Raises:
            MurdError: If there is no such option.
        """
        for name, value in options.items():
            if name not in self.get_params():
                raise unknown("parameter", name, self.get_params())
            setattr(self, name, value)
        return self

    def set_output(self, *, transform: str | None = None) -> "CombatTransformer":
        """Accept a pipeline's request for DataFrames. The output is always a pandas DataFrame.

        Args:
            transform: "pandas", "default" or None.

        Returns:
            This transformer.

        Raises:
            MurdError: If another kind of output is asked for.
        """
        if transform not in (None, "default", "pandas"):
            raise unknown("output", transform, ["default", "pandas"])
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(allow_nan=True, string=True, categorical=True),
        )

    def _check_fitted(self) -> None:
        if not hasattr(self, "fit_"):
            raise MurdError("This CombatTransformer is not fitted yet. Call fit first.")


def _checked(X: object) -> DataFrame:
    if not is_frame(X):
        raise MurdError(
            f"CombatTransformer needs a pandas DataFrame with the site beside the measures; received a "
            f'{type(X).__name__}. Make it a pipeline\'s first step, or call set_output(transform="pandas").'
        )
    return X


def _warn_if_kept(target: np.ndarray, table: MeasureTable, kept: list[str]) -> None:
    """Each test row is adjusted by its own covariates, so a kept target would leak into the measures."""
    if target.size != len(table.lines):
        return
    labels = target.ravel().tolist()
    for name in kept:
        cells = table.column(name)
        same_groups = len(set(zip(cells, labels, strict=True))) == len(set(cells)) == len(set(labels))
        # Any two columns without ties pair off one to one, so there the numbers themselves must agree.
        if same_groups and (
            len(set(cells)) <= len(cells) / 2 or table.numbers[:, table.index(name)].tolist() == labels
        ):
            warn(f"The kept covariate {name} is the target, which then leaks into the test rows. Do not keep it.")
