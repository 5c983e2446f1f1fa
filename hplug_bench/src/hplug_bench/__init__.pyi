from .datasets.building import DATA_SETS as DATA_SETS
from .datasets.building import build_data as build_data
from .datasets.building import cached_data as cached_data
from .datasets.corpus import CorpusSeries as CorpusSeries
from .datasets.corpus import pretraining_corpus as pretraining_corpus
from .datasets.downloads import cache_folder as cache_folder
from .datasets.tables import DataSet as DataSet
from .recipes.running import score_recipes as score_recipes
