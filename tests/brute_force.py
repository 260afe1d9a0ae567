"""Every configuration of a network's lines, solved by pandapower alone."""

import copy
import re
from itertools import combinations

import networkx as nx
import pandapower as pp
from pandapower.topology import create_nxgraph, unsupplied_buses


def line_numbers(labels):
    return {int(number) for number in re.findall(r"line (\d+)", labels)}


class BruteForce:
    """For a network whose ties are lines with an open switch."""

    def __init__(self, net):
        self.net = copy.deepcopy(net)
        self._open_switches = net.switch.element[(net.switch.et == "l") & ~net.switch.closed]
        self.ties = set(self._open_switches)

    def set_open(self, lines):
        self.net.line["in_service"] = ~self.net.line.index.isin(set(lines) - self.ties)
        self.net.switch.loc[self._open_switches.index, "closed"] = ~self._open_switches.isin(lines)

    def solve(self, lines):
        """The loss in kW, the lowest voltage and the highest loading, with these lines open."""
        self.set_open(lines)
        pp.runpp(self.net, numba=False)
        results = self.net.res_line, self.net.res_trafo
        loading_pct = max(result.loading_percent.max() for result in results)
        return 1000 * sum(result.pl_mw.sum() for result in results), self.net.res_bus.vm_pu.min(), loading_pct

    def cut_off_kw(self, lines):
        self.set_open(lines)
        return 1000 * self.net.load.p_mw[self.net.load.bus.isin(unsupplied_buses(self.net))].sum()

    def radial(self, among):
        """Each set of these lines whose opening leaves a tree."""
        graph = create_nxgraph(self.net, respect_switches=False, include_out_of_service=True)
        for lines in combinations(among, len(self.ties)):
            gone = {("line", line) for line in lines}
            tree = nx.Graph([(a, b) for a, b, key in graph.edges(keys=True) if key not in gone])
            if len(tree) == len(graph) and nx.is_tree(tree):
                yield set(lines)

    def least_unserved_kw(self, failed, v_min_pu, openings):
        """With one tie closed, and up to so many lines opened."""
        others, today = sorted(set(self.net.line.index) - self.ties - {failed}), self.ties | {failed}
        cut_off_kw = self.cut_off_kw(today)
        dead = unsupplied_buses(self.net)
        others = [line for line in others if self.net.line.from_bus[line] in dead]
        ties = [tie for tie in self.ties if self.net.line.loc[tie, ["from_bus", "to_bus"]].isin(dead).sum() == 1]
        choices = [lines for count in range(openings + 1) for lines in combinations(others, count)]
        for lines in sorted((today - {tie} | set(lines) for tie in ties for lines in choices), key=self.cut_off_kw):
            _, lowest_pu, loading_pct = self.solve(lines)
            if lowest_pu >= v_min_pu and loading_pct <= 100:
                return self.cut_off_kw(lines)
        return cut_off_kw
