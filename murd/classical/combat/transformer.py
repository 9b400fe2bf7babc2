"""ComBat as a step of a scikit-learn pipeline. It follows scikit-learn's conventions, and works without it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from murd._utils.extras import import_extra
from murd.classical.combat.fit import CombatFit
from murd.classical.combat.tables import combat
from murd.errors import MurdError, collect_warnings, unknown, warn
from murd.tables.covariates import Names, condition_column, listed_names
from murd.tables.formats.frames import is_frame, open_table
from murd.tables.kinds import find_non_measures, find_non_measures_by_type
from murd.tables.measures import DataFrame, MeasureTable
from murd.tables.sheet import first_few, trim


@dataclass(eq=False)
class CombatTransformer:
    """ComBat as a step of a scikit-learn pipeline, so that the test rows of a cross-validation do not shape it.

    Never keep the variable that you predict, since each test row would be adjusted by its own answer.

    Args:
        site, keep, features, reference, fit_on, smooth, subject, log, mean_only: These mean the same as in
            `murd.combat`. Without `features`, columns are chosen by name and type, and so alike in every fold.
        passthrough: Whether `transform` gives all the fitted columns. By default it gives the measures alone, so that
            the next step sees neither the site nor the covariates.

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
        table = open_table(_checked(X), self.site)
        reasons = self._non_measures(X, table) if self.features is None else {}
        if self.features is None:
            left = {*reasons, *table.indices(self._taken())}
            options["features"] = [name for index, name in enumerate(table.header) if index not in left] or None
        fit = combat(X, **options)
        self.fit_: CombatFit = replace(
            fit, left_alone=fit.left_alone | {trim(table.header[index]): why for index, why in reasons.items()}
        )
        self.feature_names_in_ = np.array(X.columns, object)
        self.n_features_in_ = X.shape[1]
        self._measure_names = self.feature_names_in_[table.indices(self.fit_.features)]
        if y is not None:
            _warn_if_kept(np.asarray(y), table, list(self.fit_.coding))
        return self

    def _taken(self) -> list[str]:
        """The columns that have another use than being harmonized."""
        chooser = None if self.fit_on is None else condition_column(self.fit_on)
        roles = [str(name) for name in (self.site, self.subject, chooser) if name is not None]
        return listed_names([*roles, *listed_names(self.keep), *listed_names(self.smooth)])

    def _non_measures(self, X: DataFrame, table: MeasureTable) -> dict[int, str]:
        """By names and types alone, since every fold must give the same columns. Their values may only raise doubt."""
        taken = self._taken()
        reasons = find_non_measures_by_type(table, [kind.kind for kind in X.dtypes], taken)
        with collect_warnings():
            by_value = find_non_measures(table, table.column(self.site), taken, listed_names(self.keep))
        for columns, fate in ((by_value.keys() - reasons, "harmonized"), (reasons.keys() - by_value, "left out")):
            if columns:
                names = first_few([table.header[index] for index in sorted(columns)])
                warn(
                    f"By their names and types, {names} are {fate}, though their values speak against it. "
                    "Name the measures with `features`."
                )
        return reasons

    def transform(self, X: DataFrame) -> DataFrame:
        """Harmonize rows by what `fit` learned.

        Args:
            X: A pandas DataFrame with the columns that were fitted.

        Returns:
            A new DataFrame with the index of `X`.

        Raises:
            MurdError: If `fit` has not been called, in which case it is also scikit-learn's `NotFittedError`, or if the
                fit does not suit `X`, as in `CombatFit.apply`.
        """
        self._check_fitted()
        if self.passthrough:
            return self.fit_.apply(self._in_fitted_order(_checked(X)))
        _, values = self.fit_.harmonize(open_table(_checked(X), self.site))
        return import_extra("pandas").DataFrame(values, index=X.index, columns=self._measure_names.tolist())

    def _in_fitted_order(self, X: DataFrame) -> DataFrame:
        """The next step knows columns by their places."""
        fitted = self.feature_names_in_.tolist()
        if X.columns.tolist() == fitted:
            return X
        places = {label: index for index, label in enumerate(X.columns)}
        if missing := [label for label in fitted if label not in places]:
            raise MurdError(f"The DataFrame lacks {first_few(missing)}. With passthrough, give every fitted column.")
        return X.iloc[:, [places[label] for label in fitted]]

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
        if hasattr(self, "fit_"):
            return
        message = "This CombatTransformer is not fitted yet. Call fit first."
        try:
            from murd.classical.combat.unfitted import NotFitted
        except ImportError:
            raise MurdError(message) from None
        raise NotFitted(message)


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
