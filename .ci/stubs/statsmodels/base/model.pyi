# Statsmodels ships no types. These are the parts that ddml builds on, so that mypy checks our subclasses.

from typing import Any

import pandas as pd

from ddml.arrays import Array

class ModelData:
    xnames: list[str]
    ynames: str
    row_labels: pd.Index
    def wrap_output(self, obj: Any, how: str = ...) -> Any: ...

class Model:
    data: ModelData
    endog: Array
    exog: Array
    exog_names: list[str]
    k_constant: int
    def __init__(self, endog: Any, exog: Any = ..., **kwargs: Any) -> None: ...

class LikelihoodModel(Model): ...

class LikelihoodModelResults:
    model: Model
    params: Array
    use_t: bool
    def __init__(self, model: Model, params: Array, normalized_cov_params: Any, *, use_t: bool = ...) -> None: ...
    @property
    def bse(self) -> Array: ...
    def conf_int(self, alpha: float = ...) -> Array: ...
    def cov_params(
        self, r_matrix: Any = ..., column: Any = ..., scale: Any = ..., cov_p: Any = ..., other: Any = ...
    ) -> Any: ...
    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any: ...
    def f_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any: ...
    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any: ...

class LikelihoodResultsWrapper:
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    df_resid: int
    use_t: bool
