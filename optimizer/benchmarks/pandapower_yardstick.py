"""The plain simulator with pandapower as its load flow: an independent check, and a yardstick for speed."""

import math

from switchopt.instances.errors import import_extra
from switchopt.instances.network import Network
from switchopt.instances.question.study import Study
from switchopt.models.plain import Flow, PlainSimulator, State


class PandapowerSimulator(PlainSimulator):
    def __init__(self, network: Network, study: Study = Study()) -> None:
        super().__init__(network, study)
        self.pandapower = pandapower = import_extra("pandapower", "pandapower")
        self.net = net = pandapower.create_empty_network()
        buses, lines, index = network.buses, network.lines, network.topology.bus_index
        pandapower.create_buses(net, len(buses), [bus.kv for bus in buses])
        p_mw, q_mvar = [bus.p_kw / 1000 for bus in buses], [bus.q_kvar / 1000 for bus in buses]
        pandapower.create_loads(net, range(len(buses)), p_mw, q_mvar, scaling=study.load_scale)
        for source in self.sources:
            pandapower.create_ext_grid(net, index[source], self.bus[source].v_set_pu)
        pandapower.create_lines_from_parameters(
            net,
            [index[line.from_bus] for line in lines],
            [index[line.to_bus] for line in lines],
            length_km=1.0,
            r_ohm_per_km=[line.r_ohm for line in lines],
            # Its Newton method does not converge over a line of next to no impedance.
            x_ohm_per_km=[max(line.x_ohm, 1e-5, key=abs) for line in lines],
            c_nf_per_km=0.0,
            max_i_ka=1.0,
        )

    def load_flow(self, state: State) -> Flow | None:
        net = self.net
        net.line["in_service"] = [line.id in state for line in self.network.lines]
        try:
            self.pandapower.runpp(net, tolerance_mva=1e-6, init="flat", max_iteration=30)
        except self.pandapower.LoadflowNotConverged:
            return None
        supply_mva = map(math.hypot, net.res_ext_grid.p_mw, net.res_ext_grid.q_mvar)
        return Flow(
            voltage_pu={bus: v for bus, v in zip(self.bus, net.res_bus.vm_pu, strict=True) if not math.isnan(v)},
            current_a={line: 1000 * ka for line, ka in zip(self.line, net.res_line.i_ka, strict=True) if line in state},
            supply_kva={source: 1000 * mva for source, mva in zip(self.sources, supply_mva, strict=True)},
        )
