"""Hosting capacity with an inverter, on chosen phases, and under the voltage step and reverse flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from tests.networks import Referee, empty_network, network
from tests.scenarios import scenario

CIRCUIT = """
Clear
New Circuit.street basekv=0.4 pu=1.02 r1=0.01 x1=0.03 r0=0.01 x0=0.03
New Line.cable bus1=sourcebus bus2=end r1=0.3 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 length=0.3 units=km normamps=400
New Load.a bus1=end.1 phases=1 kv=0.231 kw=8 pf=0.95 vminpu=0.8 vmaxpu=1.2
New Load.b bus1=end.2 phases=1 kv=0.231 kw=2 pf=0.95 vminpu=0.8 vmaxpu=1.2
Set voltagebases=[0.4]
CalcVoltageBases
"""


def two_buses():
    net = empty_network()
    pp.create_buses(net, 2, 11.0)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 5.0, 8.0, 0.0, 1.0)
    return net


@pytest.mark.parametrize(("inverter", "firm_kw"), [(None, 793.4), ({"mode": "volt_var", "kva": 3000 / 2142.8}, 2142.8)])
def test_the_two_bus_case(inverter, firm_kw):
    """By the closed form of two buses. At 1.05 pu, category B absorbs 22% of the 3,000 kVA."""
    table = testbed.hosting(scenario(steps=1, source=two_buses()), profile=1.0, inverter=inverter).table
    assert table.firm_kw[1] == pytest.approx(firm_kw, abs=0.2)


def test_a_power_factor_and_the_voltage_step_by_the_command(tmp_path):
    pp.to_json(two_buses(), tmp_path / "two.json")
    text = 'time = { start = 2024-01-01, steps = 1, step_minutes = 60 }\nfeeder = { source = "two.json" }'
    (tmp_path / "two.toml").write_text(text)
    flags = ["--profile", "1.0", "--inverter", "power_factor=0.95", "kva=1.1", "--step-limit-pct", "2"]
    assert main(["hosting", str(tmp_path / "two.toml"), *flags, "--out", str(tmp_path / "out")]) == 0
    row = pd.read_csv(tmp_path / "out/hosting.csv").iloc[0]
    solved = Referee(two_buses(), [1])(1.0, -row.firm_kw, row.firm_kw * np.tan(np.arccos(0.95)))
    assert (row.constraint, solved.res_bus.vm_pu[1]) == ("voltage step", pytest.approx(1.04, abs=1e-6))


def test_one_phase_against_opendss(tmp_path):
    from dss import DSS

    (tmp_path / "street.dss").write_text(CIRCUIT)
    study = scenario(steps=1, source=tmp_path / "street.dss")

    def voltages_pu(kw):
        engine = DSS.NewContext()
        added = f"New Load.pv bus1=end.2 phases=1 kv=0.231 kw={-kw} kvar=0 vminpu=0.8 vmaxpu=1.2"
        engine.Text.Commands(f"{CIRCUIT}{added}\nSet tolerance=1e-10 maxiterations=100\nSolve")
        return np.array(engine.ActiveCircuit.AllBusVmagPu)

    row = testbed.hosting(study, buses=["end"], profile=1.0, phases=[2]).table.iloc[0]
    assert (row.constraint, voltages_pu(row.firm_kw).max()) == ("bus end.2 v_max", pytest.approx(1.05, abs=2e-6))
    row = testbed.hosting(study, buses=["end"], profile=1.0, phases=[2], step_limit_pct=1).table.iloc[0]
    assert np.abs(voltages_pu(row.firm_kw) - voltages_pu(0)).max() == pytest.approx(0.01, abs=2e-6)
    with pytest.raises(testbed.InputError, match="no live phase 4"):
        testbed.hosting(study, buses=["end"], phases=[4])


def test_reverse_flow_is_judged_at_each_source():
    net = two_buses()
    pp.create_buses(net, 2, 11.0)
    pp.create_ext_grid(net, 2, 1.02)
    pp.create_line_from_parameters(net, 2, 3, 1.0, 1.0, 1.0, 0.0, 1.0)
    pp.create_loads(net, [0, 1, 3], [0.05, 0.2, 2.0])
    for source in (net, two_buses()):
        row = testbed.hosting(scenario(steps=1, source=source), buses=[1], profile=1.0, reverse_limit_kw=100).table.loc[
            1
        ]
        import_kw = 1000 * Referee(source, [1])(1.0, -row.firm_kw).res_ext_grid.p_mw[0]
        assert (row.constraint, import_kw) == ("reverse flow", pytest.approx(-100, abs=0.01))


def test_a_feeder_at_its_limit_takes_none():
    findings = testbed.hosting(scenario(source=network("ieee33")), "load", buses=[2, 18])
    assert findings.table[["firm_kw", "flexible_kw"]].to_numpy().tolist() == [[0, 0], [0, 0]]
    assert findings.answer[0].startswith("No bus takes any more load firmly")


def test_a_bus_may_be_given_as_the_answer_calls_it(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "a.dss").write_text(
        CIRCUIT.replace("=end", "=2").replace("Set volt", "New Line.far 2 650 r1=1 length=0.1\nSet volt")
    )
    study = scenario(steps=1, source=str(tmp_path / "a.dss"), v_min_pu=0.9, v_max_pu=1.1)
    found = testbed.hosting(study, buses=[2, "'2'", 650, 'bus "650"'], profile=1.0)
    assert found.table.name.tolist() == ["650", "2", "650", "650"]
    assert '2 is bus "650"' in found.answer[0]
    assert "whole number" not in testbed.hosting(study, buses=["'2'", 650], profile=1.0).answer[0]
    with pytest.raises(testbed.InputError, match=r"give the master file, a\.dss"):
        testbed.run(scenario(source=str(tmp_path)))
