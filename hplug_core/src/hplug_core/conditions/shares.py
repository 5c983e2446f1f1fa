"""How much each station counts in each node's weather: (nodes, stations), rows summing to one."""

import numpy as np
import pandas as pd

from hplug_core.conditions.places import coordinate_columns, coordinates_of, is_on_earth, nearest
from hplug_core.conditions.stations import Stations
from hplug_core.errors import counted, listing
from hplug_core.meters.meters import Meters
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify


def mapped_shares(stations: Stations, attributes: pd.DataFrame, meters: Meters) -> Array | None:
    """Weigh each meter's stations by its training load. None if no column links the two files.

    Where latitude and longitude link them, a meter takes the nearest station.
    """
    common = [key for key in stations.keys if key in attributes]
    if not common:
        return None
    key_positions = [stations.keys.index(key) for key in common]
    homes, home_of = np.unique(attributes[common].to_numpy(dtype=str), axis=0, return_inverse=True)
    labels = np.array(stations.labels, dtype=str)[:, key_positions]
    serves = (homes[:, None] == labels).all(axis=2)
    if columns := [common.index(key) for key in coordinate_columns(common)]:
        at_home, at_station = (coordinates_of(cells[:, columns]) for cells in (homes, labels))
        is_apart = ~serves.any(axis=1) & is_on_earth(at_home) & is_on_earth(at_station).all()
        serves[np.flatnonzero(is_apart), nearest(at_home[is_apart], at_station)] = True
    if (orphan := serves.sum(axis=1) == 0).any():
        notify(
            f"The {stations.role} table has no {'/'.join(common)} "
            f"{listing(map('/'.join, homes[orphan]))}, so all that it has "
            f"are averaged for {counted(orphan[home_of].sum(), 'meter')}."
        )
        serves[orphan] = True
    return by_load((serves / serves.sum(axis=1, keepdims=True))[home_of], meters)


def by_load(per_meter: Array, meters: Meters) -> Array:
    """Each node's mean of its meters' shares, weighed by their training load."""
    members = abs(meters.membership)
    weighed = members @ (per_meter * meters.usual[:, None])
    # In a node that had no load, the meters count alike.
    shares = np.where(weighed.any(axis=1, keepdims=True), weighed, members @ per_meter)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def best_shares(temperature: Array, load: Array, slot: Indices) -> Array:
    """Average, for each node, the leading stations that together explain its load best.

    After Hong, Wang and White (2015), "Weather station selection for electric load forecasting".
    `temperature` is (steps, stations) and `load` is (steps, nodes).
    """
    count = temperature.shape[1]
    load = _without_profile(load, slot)
    ranks = np.argsort([-_explained(column, load, slot) for column in temperature.T], axis=0)
    shares = np.zeros((load.shape[1], count))
    for node, order in enumerate(ranks.T):
        means = temperature[:, order].cumsum(axis=1) / np.arange(1, count + 1)
        fits = [_explained(mean, load[:, [node]], slot)[0] for mean in means.T]
        size = count - int(np.argmax(fits[::-1]))  # A tie goes to the most stations.
        shares[node, order[:size]] = 1 / size
    return shares


def _explained(temperature: Array, load: Array, slot: Indices) -> Array:
    """The sum of squares that a cubic in the temperature explains, per node."""
    z = (temperature - temperature.mean()) / (temperature.std() or 1)
    powers = _without_profile(np.column_stack([z, z * z, z * z * z]), slot)
    moment = powers.T @ load
    return np.asarray((moment * (np.linalg.pinv(powers.T @ powers) @ moment)).sum(axis=0))


def _without_profile(values: Array, slot: Indices) -> Array:
    """The values less their mean at that time of day."""
    means = pd.DataFrame(values).groupby(slot).transform("mean").to_numpy()
    return np.asarray(values - means)
