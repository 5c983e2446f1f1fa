"""Base forecasts for hplug: autoregression, GAMs, trees and scikit-learn regressors."""

from collections.abc import Mapping

from hplug_core import hookimpl
from hplug_features.adapted import AdaptedGAM
from hplug_features.ar import AutoRegression
from hplug_features.boosting import Boosting
from hplug_features.chronos import Chronos
from hplug_features.forest import RandomForest
from hplug_features.gam import GAM
from hplug_features.like_days import LikeDays
from hplug_features.prior import Prior
from hplug_features.regressor import SklearnRegressor

__all__ = [
    "GAM",
    "AdaptedGAM",
    "AutoRegression",
    "Boosting",
    "Chronos",
    "LikeDays",
    "Prior",
    "RandomForest",
    "SklearnRegressor",
]


@hookimpl
def hplug_feature_generators() -> Mapping[str, type]:
    return {
        "adapted-gam": AdaptedGAM,
        "ar": AutoRegression,
        "boosting": Boosting,
        "chronos": Chronos,
        "gam": GAM,
        "like-days": LikeDays,
        "prior": Prior,
        "random-forest": RandomForest,
        "sklearn": SklearnRegressor,
    }
