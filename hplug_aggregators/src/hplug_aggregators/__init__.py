"""Online aggregation rules for hplug, with compiled replays."""

from hplug_aggregators.boa import BOA
from hplug_aggregators.by_slot import BySlot
from hplug_aggregators.crps_learning import CRPSLearning
from hplug_aggregators.ewa import EWA
from hplug_aggregators.fixed_share import FixedShare
from hplug_aggregators.ftrl import FTRL
from hplug_aggregators.kalman import Kalman
from hplug_aggregators.mint_online import MinTOnline
from hplug_aggregators.ml_pol import MLPol
from hplug_aggregators.ml_prod import MLProd
from hplug_aggregators.multi_vaw import MultiVAW
from hplug_aggregators.nl_ridge import NLRidge
from hplug_aggregators.ogd import OGD
from hplug_aggregators.pooled_mix import PooledMix
from hplug_aggregators.ridge import Ridge
from hplug_aggregators.specialists import Specialists
from hplug_core import hookimpl

__all__ = [
    "BOA",
    "EWA",
    "FTRL",
    "OGD",
    "BySlot",
    "CRPSLearning",
    "FixedShare",
    "Kalman",
    "MLPol",
    "MLProd",
    "MinTOnline",
    "MultiVAW",
    "NLRidge",
    "PooledMix",
    "Ridge",
    "Specialists",
]


@hookimpl
def hplug_aggregators() -> dict[str, type]:
    return {
        "boa": BOA,
        "by-slot": BySlot,
        "ewa": EWA,
        "fixed-share": FixedShare,
        "ftrl": FTRL,
        "kalman": Kalman,
        "ml-pol": MLPol,
        "ml-prod": MLProd,
        "multi-vaw": MultiVAW,
        "nl-ridge": NLRidge,
        "ogd": OGD,
        "pooled-mix": PooledMix,
        "ridge": Ridge,
        "specialists": Specialists,
    }


@hookimpl
def hplug_reconcilers() -> dict[str, type]:
    return {"mint-online": MinTOnline}


@hookimpl
def hplug_distributions() -> dict[str, type]:
    return {"crps-learning": CRPSLearning}
