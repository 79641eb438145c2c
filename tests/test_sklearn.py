import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks
from support import MODELS, fit, joint_model, shipped
from synthetic import correlated, with_holes

import emdsl
from emdsl.sklearn import ImputationWarning, Imputer

pytestmark = pytest.mark.filterwarnings("ignore::emdsl.sklearn.ImputationWarning")


@estimator_checks.parametrize_with_checks([Imputer()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_checks_on_frames(name):
    getattr(estimator_checks, name)("Imputer", Imputer())


def test_the_default_is_the_joint_normal_and_survives_pickling():
    frame = with_holes(correlated(80, 3, 0), 0.2, 0)
    imputer = pickle.loads(pickle.dumps(Imputer().fit(frame.to_numpy())))
    np.testing.assert_allclose(imputer.transform(frame.to_numpy()), fit(joint_model(frame), frame).data, atol=1e-8)


def test_a_pipeline_under_cross_validation_beats_the_column_mean():
    from sklearn.impute import SimpleImputer

    truth = correlated(400, 6, 0)
    frame, y = with_holes(truth, 0.3, 0), truth.sum(axis=1)
    ours, mean = (
        cross_val_score(
            make_pipeline(imputer, LinearRegression()).set_output(transform="pandas"), frame, y, error_score="raise"
        ).mean()
        for imputer in (Imputer(), SimpleImputer())
    )
    assert ours > mean


def test_a_model_with_factors_and_rules_in_a_pipeline():
    frame = shipped("firms").set_index(pd.RangeIndex(100, 160))
    model = (MODELS / "firms.emm").read_text().replace("sum(wages)", "# sum(wages)")
    encode = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["region"]), ("passthrough", ["wages", "sales"])
    )
    pipeline = make_pipeline(Imputer(model), encode, LinearRegression()).set_output(transform="pandas")
    assert cross_val_score(pipeline, frame, frame.costs, cv=3, error_score="raise").min() > 0.8
    filled = pipeline.fit(frame, frame.costs)[0].transform(frame)
    assert filled.index.equals(frame.index) and filled.region.equals(frame.region)
    np.testing.assert_allclose(filled.wages + filled.materials, frame.costs)


def test_warnings_reach_the_caller():
    with pytest.warns(ImputationWarning, match="exact_identity"):
        Imputer().fit(correlated(30, 2, 0).assign(c=1.0))


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        ("var x0\nx0 ~", {}, emdsl.ModelError),
        ("var absent\nabsent ~ 1", {}, emdsl.ModelError),
        ("var x0\nx0 ~ 1\nx0 >= 5\nx0 <= 4", {}, emdsl.ConflictError),
        (None, {"backend": "none such"}, emdsl.UsageError),
    ],
)
def test_every_error_is_also_a_value_error(model, options, kind):
    with pytest.raises(ValueError) as raised:
        Imputer(model, **options).fit(np.array([[1.0], [2.0], [4.0], [np.nan]]))
    copy = pickle.loads(pickle.dumps(raised.value))
    assert isinstance(copy, kind) and isinstance(copy, ValueError) and str(copy) == str(raised.value) != ""
    assert getattr(copy, "lines", None) == ((3, 4) if kind is emdsl.ConflictError else None)


def test_so_is_an_error_in_transform():
    imputer = Imputer("var x0, x1\nx0 ~ x1\n0 <= x0 <= x1").fit(np.array([[1, 2], [2, 5], [4, 6], [np.nan, 7]]))
    with pytest.raises(emdsl.ConflictError) as raised:
        imputer.transform(np.array([[np.nan, -1]]))
    assert isinstance(raised.value, ValueError)
