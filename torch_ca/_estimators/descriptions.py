"""The arguments and attributes that several estimators share, as `help()` shows them."""

_UNUSED = "Accepted for compatibility with scikit-learn. It has no effect."
ARGUMENTS = {
    "tol": """The duality gap to reach, as a fraction of the objective of the model with zero coefficients. A fit also
        goes on until its gap is small relative to its own objective, and to what it has gained over that model. With 0,
        all `max_iter` rounds are run.""",
    "max_iter": "The largest number of rounds. The default depends on the solver.",
    "solver": "\"auto\" for the planner's choice, a solver's name, or an object from `torch_ca.solvers`.",
    "random_state": "Seeds the order of coordinates and the samples of rows. None stands for 0.",
    "memory_budget": """The memory that the solver may use in addition to the data: bytes, text such as "2GB", or a
        fraction of the data's size.""",
    "checkpoint": "A path or a `Checkpoint`, to save to and resume from.",
    "callback": """Called with each row of the history. Returning True, on all ranks alike, stops the whole fit. A
        warning says if that leaves classes, targets, folds or strengths unsolved.""",
    "verbose": "Show a progress bar on rank 0.",
    "alpha": "The penalty's strength, at least 0.",
    "l1_ratio": "The L1 fraction of the penalty, from 0 to 1.",
    "C": "The weight of the summed loss, relative to the penalty.",
    "fit_intercept": "Fit an intercept, which is not penalised.",
    "positive": "Keep the coefficients at or above zero.",
    "penalty_weights": """A factor on the penalty of each feature. 0 leaves that feature unpenalised, and infinity keeps
        it at zero. A pandas Series or a dict goes by the names of X's columns.""",
    "standardize": """Penalise the coefficients as if each feature had a standard deviation of 1. They come back in
        the caller's units.""",
    "drop_first": """Give the first level of each categorical column no coefficient, so that it is the reference with
        which the others are compared.""",
    "one_standard_error": "Choose the largest alpha whose mean error is within one standard error of the best.",
    "warm_start": "Start from the last fit.",
    "class_weight": 'A factor on the samples of each label, as a dict, or "balanced" for the inverse frequencies.',
    "cv": "A number of folds (default 5), or a scikit-learn splitter, over the rows of all ranks in order.",
    "patience": """Start at the strongest penalty, and stop once this many strengths in a row have scored no better than
        the best. Strengths that are skipped score NaN.""",
    "alphas": "How many values of alpha to try, evenly on a log scale, or the values.",
    "alpha_per_target": "Take a column of y for each of several targets, and choose an alpha for each.",
    "n_alphas": "scikit-learn's older name for a count of `alphas`.",
    "eps": "The ratio of the least alpha to the greatest. The greatest is the smallest alpha that gives all zeros.",
    "kernel": """"linear"; "poly" for (gamma·x·z + coef0)^degree; "rbf" for exp(−gamma·‖x − z‖²); "laplacian" for
        exp(−gamma·‖x − z‖₁); "chi2" for exp(−gamma·Σ (x − z)²/(x + z)); "cosine"; "precomputed" if X holds the
        kernel's values, as a square or in LIBSVM's layout; or a function.""",
    "n_components": """Fit the model on centres, for more rows than a kernel matrix allows: how many to draw from the
        rows, or the centres themselves. The duality gap is then that of the best model on those centres.""",
    "cache_size": "scikit-learn's name for `memory_budget`, in MiB.",
    "epsilon": "The largest residual that costs nothing.",
    "gamma": """The kernel's scale. "auto" and None stand for 1/features, and "scale" for that over the variance of X.
        With "chi2", None stands for 1.""",
    "degree": "The degree of the polynomial kernel.",
    "coef0": "The polynomial kernel's constant, at least 0.",
    **dict.fromkeys(("precompute", "copy_X", "selection", "n_jobs", "dual", "intercept_scaling", "shrinking"), _UNUSED),
}
_FRAME_ATTRIBUTES = {
    "coef_names_": 'If X was a data frame, the name of each coefficient: "column", or "column[level]".',
    "categories_": "If X had categorical or text columns, the levels of each column, or None for a numeric one.",
}
REGRESSION_ATTRIBUTES = {
    "coef_": "The coefficients, in shape (features,) or (targets, features).",
    "intercept_": "A number, or one for each target.",
    **_FRAME_ATTRIBUTES,
    "dual_gap_": "The duality gap, or one for each target.",
}
CLASSIFIER_ATTRIBUTES = {
    "classes_": "The labels, in sorted order.",
    "coef_": "The coefficients, in shape (1, features) for two classes, and otherwise (classes, features).",
    "intercept_": "An intercept for each row of `coef_`.",
    "multilabel_": "Whether `y` had a column for each label. If so, the predictions do too.",
    **_FRAME_ATTRIBUTES,
}
ATTRIBUTES = {
    "result_": "A `solvers.Result`: the objective, its duality gap, the plan, and what the fit cost.",
    "n_iter_": "The number of rounds that the solver took.",
    "n_features_in_": "The width of X.",
    "feature_names_in_": "The names of the columns, if X had them.",
}
