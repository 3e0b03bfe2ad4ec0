"""A low-voltage network and its power flow. Only this module imports pandapower, and only when used."""

import logging
import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from aggregator.market.network_file import plain_network
from common.errors import AgentError, BadInputError
from local_control.arrays import Array

DEFAULT = "kerber-village"
NETWORKS = {
    "kerber-village": "create_kerber_dorfnetz",
    "kerber-suburb-1": "create_kerber_vorstadtnetz_kabel_1",
    "kerber-suburb-2": "create_kerber_vorstadtnetz_kabel_2",
    "kerber-rural-cable-1": "create_kerber_landnetz_kabel_1",
    "kerber-rural-cable-2": "create_kerber_landnetz_kabel_2",
    "kerber-rural-overhead-1": "create_kerber_landnetz_freileitung_1",
    "kerber-rural-overhead-2": "create_kerber_landnetz_freileitung_2",
    "ieee-european": "ieee_european_lv_asymmetric",
}
_BRANCHES = "trafo", "trafo3w", "line"
_PHASE_POWERS = ["p_a_mw", "p_b_mw", "p_c_mw"]
_ONLY_LOADS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}


class NoFlowError(BadInputError):
    """The power flow has no solution: the network cannot carry these powers."""


@dataclass(frozen=True)
class Home:
    """A load of the network."""

    name: str
    phases: tuple[float, ...]  # the share of its power on each of the three
    path_ohm: dict[str, float]  # the branches from the supply to it, with their resistance at its voltage


@dataclass(frozen=True)
class Flow:
    loading_pct: dict[str, float]  # of every transformer and line, on its fullest phase
    phase_loading_pct: dict[str, list[float]]
    transformer_pct: float  # of the fullest; 0 if there is none
    voltages_pu: Array  # a row for each home, a column for each phase
    unbalance_pct: Array  # at each home: negative-sequence voltage over positive
    supply_w: float  # taken from the external grid, losses included

    @property
    def worst(self) -> str:
        return max(self.loading_pct, key=self.loading_pct.__getitem__)

    @property
    def worst_pct(self) -> float:
        return self.loading_pct[self.worst]

    @property
    def lowest_pu(self) -> float:
        return float(self.voltages_pu.min())

    @property
    def highest_pu(self) -> float:
        return float(self.voltages_pu.max())


class Feeder:
    """The homes draw no reactive power. Generators and storage in the network stay as it gives them."""

    def __init__(self, name: str, net: Any) -> None:
        self.name, self._net, self._warm = name, net, False
        live = net.bus.index[net.bus.in_service]
        for table in "load", "asymmetric_load", "ext_grid":
            if len(strays := net[table].index[~net[table].bus.isin(net.bus.index)]):
                raise BadInputError(f"{name}: {table} {strays[0]} is on a bus that does not exist")
            net[table] = net[table][net[table].in_service & net[table].bus.isin(live)].copy()
        if not len(net.ext_grid):
            raise BadInputError(f"{name}: has no external grid in service, so nothing supplies it")
        if not len(net.load) + len(net.asymmetric_load):
            raise BadInputError(f"{name}: has no load in service; each load stands for a home")
        self.balanced = not (len(net.asymmetric_load) or net.asymmetric_sgen.in_service.any())
        self._branches = self._names(_BRANCHES)
        if not self._branches:
            raise BadInputError(f"{name}: has no line or transformer in service")
        for index in net.line.index[net.line.in_service & ~(net.line.max_i_ka > 0)]:
            raise BadInputError(f"{name}: line {index} has no rating (max_i_ka), so no overload would show")
        self.transformers = [label for (table, _), label in self._branches.items() if table != "line"]
        self.rating_va = 1e6 * float((net.trafo.sn_mva * net.trafo.parallel)[net.trafo.in_service].sum())
        self._buses = [*net.load.bus, *net.asymmetric_load.bus]
        given = np.vstack([np.ones((len(net.load), 3)), net.asymmetric_load[_PHASE_POWERS].abs()])
        given[~(given.sum(axis=1) > 0)] = 1
        self._shares = np.array(given / given.sum(axis=1, keepdims=True), float)
        names = self._names(("load", "asymmetric_load")).values()
        self.homes = [
            Home(label, tuple(shares), path)
            for label, shares, path in zip(names, self._shares.tolist(), self._paths(), strict=True)
        ]
        net.load[["q_mvar", "scaling"]] = 0.0, 1.0
        net.asymmetric_load[["q_a_mvar", "q_b_mvar", "q_c_mvar", "scaling"]] = 0.0, 0.0, 0.0, 1.0

    @classmethod
    def open(cls, name_or_path: str | Path = DEFAULT) -> Self:
        """One of `NETWORKS`, or a file that `pandapower.to_json` wrote."""
        name = str(name_or_path)
        bundled = NETWORKS.get(name.lower())
        if not bundled and not Path(name).exists():
            raise BadInputError(f"{name}: is no file, and none of the networks {', '.join(NETWORKS)}")
        if Path(name).suffix.lower() in (".p", ".pkl", ".pickle"):
            raise BadInputError(f"{name}: a pickle can run code; save the network with pandapower.to_json")
        text = None if bundled else plain_network(Path(name))
        with _pandapower() as pandapower:
            if bundled:
                return cls(name.lower(), _built(bundled))
            try:
                feeder = cls(name, pandapower.from_json_string(text, convert=True))
                feeder.flow(np.zeros(len(feeder.homes)))
            except AgentError:
                raise
            except Exception as error:  # the library raises whatever a damaged table leads it into
                raise BadInputError(f"{name}: pandapower cannot use this network: {error!r:.200}") from None
        return feeder

    def flow(self, powers_w: Sequence[float] | Array) -> Flow:
        """With one active power for each of `homes`, positive when consumed."""
        net, powers_mw = self._net, np.asarray(powers_w, float) / 1e6
        if powers_mw.shape != (len(self.homes),) or not np.isfinite(powers_mw).all():
            raise ValueError(f"give a finite power for each of the {len(self.homes)} homes")
        net.load["p_mw"] = powers_mw[: len(net.load)]
        if not self.balanced:
            net.asymmetric_load[_PHASE_POWERS] = (powers_mw[:, None] * self._shares)[len(net.load) :]
        # A start from the last solution is six times as fast. It can fail where a fresh start does not.
        self._warm = (self._warm and self._solved(_ONLY_LOADS_CHANGE)) or self._solved(None)
        if not self._warm or not np.isfinite((flow := self._result()).voltages_pu).all():
            raise NoFlowError(
                f"{self.name}: the power flow does not converge with {powers_mw.sum() * 1000:.0f} kW "
                "at the homes; the network cannot carry that, or its data are wrong"
            )
        return flow

    def _solved(self, recycle: dict[str, bool] | None) -> bool:
        with _pandapower() as pandapower:
            try:
                if self.balanced:
                    pandapower.runpp(self._net, numba=False, voltage_depend_loads=False, recycle=recycle)
                else:
                    pandapower.runpp_3ph(self._net, numba=False)
            except pandapower.LoadflowNotConverged:
                return False
        return True

    def _result(self) -> Flow:
        def phases(table: str, whole: str, each: str) -> Any:
            if self.balanced:
                return self._net[f"res_{table}"][[whole] * 3]
            return self._net[f"res_{table}_3ph"][[each.format(phase) for phase in "abc"]]

        rows = []
        for table in _BRANCHES:
            if (used := self._net[table].in_service.to_numpy()).any():
                loadings = phases(table, "loading_percent", "loading_{}_percent").loc[self._net[table].index]
                rows += np.nan_to_num(loadings.to_numpy()[used]).tolist()  # NaN behind an open switch
        by_phase = dict(zip(self._branches.values(), rows, strict=True))
        loading_pct = {name: max(row) for name, row in by_phase.items()}
        supply_w = 1e6 * float(phases("ext_grid", "p_mw", "p_{}_mw").to_numpy().sum())
        return Flow(
            loading_pct,
            by_phase,
            max((loading_pct[name] for name in self.transformers), default=0.0),
            phases("bus", "vm_pu", "vm_{}_pu").loc[self._buses].to_numpy(),
            np.zeros(len(self.homes))
            if self.balanced
            else self._net.res_bus_3ph.unbalance_percent.loc[self._buses].to_numpy(),
            supply_w / 3 if self.balanced else supply_w,
        )

    def _names(self, tables: Sequence[str]) -> dict[tuple[str, int], str]:
        """The network's own if they tell all apart, else such as `line 12`."""
        own = {
            (table, index): name.strip() if isinstance(name, str) and name.isprintable() else ""
            for table in tables
            for index, name in self._net[table].name[self._net[table].in_service].items()
        }
        if all(own.values()) and len(set(own.values())) == len(own):
            return own
        return {(table, index): f"{table} {index}" for table, index in own}

    def _paths(self) -> Iterator[dict[str, float]]:
        """In a meshed network, the path of least resistance."""
        import networkx
        from pandapower.topology import create_nxgraph

        net = self._net
        graph = create_nxgraph(net, calc_branch_impedances=True, branch_impedance_unit="pu")
        _, routes = networkx.multi_source_dijkstra(graph, set(net.ext_grid.bus), weight="r_pu")
        for bus in self._buses:
            if bus not in routes:
                raise BadInputError(f"{self.name}: the load on bus {bus} has no path to an external grid")
            base_ohm, path = net.bus.vn_kv[bus] ** 2 / net.sn_mva, {}
            for ends in zip(routes[bus], routes[bus][1:], strict=False):
                for branch, edge in graph.get_edge_data(*ends).items():
                    if branch in self._branches:
                        path[self._branches[branch]] = float(edge["r_pu"] * base_ohm)
            yield path


def _built(function: str) -> Any:
    """Kerber's networks draw their house cables from Python's shared generator."""
    from pandapower import networks

    state = random.getstate()
    random.seed(0)
    try:
        return getattr(networks, function)()
    finally:
        random.setstate(state)


@contextmanager
def _pandapower() -> Iterator[Any]:
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            import pandapower
        except ImportError:
            raise AgentError(
                "a power flow needs the grid extra; in OSB's source, run: pip install '.[grid]'"
            ) from None
        yield pandapower
