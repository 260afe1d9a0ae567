"""What becomes of every table, column and option of a pandapower network.

Each is *modelled* as `runpp` has it, *noted* by the audit or the study when it holds something, or *harmless*: no
power flow and no limit depends on it. A test fails when pandapower brings one that is not here.
"""

from __future__ import annotations

from typing import NamedTuple


class Columns(NamedTuple):
    """Names, with spaces between them. `unbalanced` ones are modelled where the phases are solved apart."""

    modelled: str = ""
    unbalanced: str = ""
    noted: str = ""
    harmless: str = ""

    @property
    def known(self) -> set[str]:
        return set(" ".join([*self, _EVERYWHERE]).split())


# Labels, drawing, and the bookkeeping of SimBench and of pandapower's PowerFactory converter.
_EVERYWHERE = (
    "in_service name type std_type zone geo subnet voltLvl substation phys_type profile description equipment substat "
    "folder_id sernum for_name chr_name pf_name pf_converged line_idx section_idx"
)
# They bound an optimal power flow. `runpp` holds generators to them only if the network's options say so.
_DISPATCH = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"
_Q_CURVE = "reactive_capability_curve id_q_capability_characteristic curve_style"
_PHASES = "bus p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_CONNECTION = "type"  # "delta"; anything else is wye
_PHASE_SIZES = "sn_mva sn_a_mva sn_b_mva sn_c_mva"
_TAP = "tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos tap_changer_type"
_TAP_TABLE = "tap_dependency_table id_characteristic_table tap_phase_shifter"
_AUTOMATIC_TAP = "autoTap autoTapSide autoTapSetp"
_WEATHER = (
    "alpha tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius "
    "reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity "
    "r_theta_kelvin_per_mw mc_joule_per_m_k"
)
_THYRISTOR = "x_l_ohm x_cvar_ohm thyristor_firing_angle_degree min_angle_degree max_angle_degree controllable"
_CONVERTER = "bus r_ohm x_ohm r_dc_ohm pl_dc_mw controllable"
_SET_POINTS = "control_mode_ac control_value_ac control_mode_dc control_value_dc"

ELEMENTS = {
    "bus": Columns("vn_kv", noted="min_vm_pu max_vm_pu"),
    "line": Columns(
        f"from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel {_WEATHER}",
        unbalanced="r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km",
        noted="max_loading_percent temperature_degree_celsius",
        harmless="endtemp_degree",
    ),
    "trafo": Columns(
        "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel df "
        f"leakage_resistance_ratio_hv leakage_reactance_ratio_hv {_TAP} {_TAP.replace('tap_', 'tap2_')} {_TAP_TABLE}",
        unbalanced="vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm",
        noted=f"max_loading_percent {_AUTOMATIC_TAP}",
        harmless="oltc power_station_unit pt_percent tap_set_vm_pu",
    ),
    "trafo3w": Columns(
        "hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent "
        "vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent shift_mv_degree shift_lv_degree "
        f"loss_side tap_at_star_point {_TAP} {_TAP_TABLE}",
        noted=f"max_loading_percent {_AUTOMATIC_TAP}",
        # A network that has one is not solved by phases.
        harmless="vector_group vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent "
        "vkr0_lv_percent vk0_x vkr0_x",
    ),
    "impedance": Columns(
        "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva rating_mva",
        unbalanced="rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "switch": Columns("bus element et closed z_ohm in_ka"),
    "ext_grid": Columns(
        "bus vm_pu va_degree slack_weight",
        unbalanced="s_sc_max_mva rx_max r0x0_max x0x_max",
        noted="min_p_mw max_p_mw min_q_mvar max_q_mvar",
        harmless="controllable s_sc_min_mva rx_min r0x0_min x0x_min sn_mva p_disp_mw",
    ),
    "gen": Columns(
        "bus p_mw vm_pu scaling slack slack_weight",
        noted=f"min_q_mvar max_q_mvar {_Q_CURVE}",
        harmless="controllable min_p_mw max_p_mw min_vm_pu max_vm_pu sn_mva vn_kv xdss_pu rdss_ohm cos_phi pg_percent "
        "power_station_trafo",
    ),
    "sgen": Columns(
        "bus p_mw q_mvar scaling",
        unbalanced=_CONNECTION,
        harmless=f"{_DISPATCH} {_Q_CURVE} sn_mva slack_weight current_source generator_type k rx kappa lrc_pu "
        "max_ik_ka",
    ),
    "load": Columns(
        "bus p_mw q_mvar scaling const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
        unbalanced=_CONNECTION,
        noted="const_z_percent const_i_percent",
        harmless=f"{_DISPATCH} sn_mva",
    ),
    "asymmetric_load": Columns(_PHASES, _CONNECTION, harmless=_PHASE_SIZES),
    "asymmetric_sgen": Columns(_PHASES, _CONNECTION, harmless=f"{_PHASE_SIZES} current_source"),
    "motor": Columns(
        "bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
        harmless="cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "storage": Columns(
        "bus p_mw q_mvar scaling",
        unbalanced=_CONNECTION,
        noted="soc_percent min_e_mwh max_e_mwh efficiency_percent self-discharge_percent_per_day",
        harmless=f"{_DISPATCH} sn_mva",
    ),
    "shunt": Columns("bus p_mw q_mvar vn_kv step max_step step_dependency_table id_characteristic_table"),
    "ward": Columns("bus ps_mw qs_mvar pz_mw qz_mvar"),
    "xward": Columns("bus ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu slack_weight"),
    "controller": Columns("object order level initial_run recycle"),
    "svc": Columns(f"bus set_vm_pu {_THYRISTOR}"),
    "tcsc": Columns(f"from_bus to_bus set_p_to_mw {_THYRISTOR}"),
    "ssc": Columns("bus r_ohm x_ohm vm_internal_pu va_internal_degree set_vm_pu controllable"),
    "dcline": Columns(
        "from_bus to_bus p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
        noted="min_q_from_mvar min_q_to_mvar max_q_from_mvar max_q_to_mvar",
        harmless="min_p_mw max_p_mw",
    ),
    "vsc": Columns(f"bus_dc ref_bus {_CONVERTER} {_SET_POINTS}"),
    "vsc_stacked": Columns(f"bus_dc_plus bus_dc_minus {_CONVERTER} {_SET_POINTS}"),
    "vsc_bipolar": Columns(f"bus_dc_plus bus_dc_minus control_mode control_value_1 control_value_2 {_CONVERTER}"),
    "bus_dc": Columns("vn_kv", noted="min_vm_pu max_vm_pu"),
    "line_dc": Columns(
        f"from_bus_dc to_bus_dc length_km r_ohm_per_km g_us_per_km parallel temperature_degree_celsius {_WEATHER}",
        noted="max_i_ka df max_loading_percent",
    ),
    "source_dc": Columns("bus_dc vm_pu"),
    "load_dc": Columns("bus_dc p_dc_mw scaling", harmless="controllable"),
}

# Tables that are not elements of the network. Those of results, and private ones, are harmless too.
OTHER_TABLES = Columns(
    "characteristic trafo_characteristic_table trafo_characteristic_spline shunt_characteristic_table "
    "shunt_characteristic_spline q_capability_curve_table q_capability_characteristic",
    noted="protection",
    harmless="measurement poly_cost pwl_cost group output_writer bus_geodata line_geodata substation loadcases",
)

# `user_pf_options`. The harmless ones only say how to reach the solution.
OPTIONS = Columns(
    "calculate_voltage_angles trafo_model trafo_loading trafo3w_losses switch_rx_ratio voltage_depend_loads "
    "consider_line_temperature neglect_open_switch_branches run_control enforce_p_lims enforce_q_lims delta delta_q "
    "distributed_slack tdpf tdpf_delay_s tdpf_update_r_theta",
    noted="ac mode",
    harmless="algorithm max_iteration tolerance_mva init numba lightsim2grid v_debug use_umfpack permc_spec "
    "copy_constraints_to_ppc p_lim_default q_lim_default",
)
# These would carry one step's solution into the next, or keep `runpp` from leaving out what is cut off.
OVERRULED_OPTIONS = ("recycle", "only_v_results", "init_results", "init_vm_pu", "init_va_degree", "check_connectivity")
