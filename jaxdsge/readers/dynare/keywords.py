"""Dynare's keywords, by what becomes of them."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# What would change the model, and is not supported.
REFUSED = {
    word: reason
    for reason, words in {
        "optimal policy": """ramsey_model ramsey_policy ramsey_constraints discretionary_policy
            planner_objective evaluate_planner_objective""",
        "occasionally binding constraints": "occbin_constraints occbin_setup occbin_solver",
        "editing a declared model": "change_type",
        "semi-structural models": """var_model trend_component_model var_expectation_model
            pac_model pac_target_info""",
        "Markov switching": "markov_switching",
    }.items()
    for word in words.split()
}
# These set parameters, so they matter only before the command that counts.
REFUSED_EARLY = _words("osr method_of_moments")
# These change only the likelihood or the prior, and the likelihood is then refused.
CHANGE_LIKELIHOOD = _words(
    """deterministic_trends filter_initial_state heteroskedastic_shocks varexobs irf_calibration
    moment_calibration"""
)

BLOCKS = _words("""
    model steady_state_model initval endval histval shocks mshocks homotopy_setup verbatim epilogue
    estimated_params estimated_params_init estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends filter_initial_state heteroskedastic_shocks
    optim_weights osr_params_bounds ramsey_constraints occbin_constraints conditional_forecast_paths
    shock_groups init2shocks moment_calibration irf_calibration svar_identification generate_irfs
    matched_moments matched_irfs matched_irfs_weights model_replace pac_target_info
""")

COMMANDS = (
    _words("""
    var varexo parameters predetermined_variables model_local_variable varobs external_function
    steady check resid stoch_simul estimation dsample data periods model_options model_info
    model_diagnostics simul perfect_foresight_setup perfect_foresight_solver extended_path
    perfect_foresight_with_expectation_errors_setup perfect_foresight_with_expectation_errors_solver
    initval_file histval_file smoother2histval calib_smoother forecast conditional_forecast
    plot_conditional_forecast identification dynare_sensitivity sensitivity shock_decomposition
    realtime_shock_decomposition plot_shock_decomposition initial_condition_decomposition
    squeeze_shock_decomposition model_comparison rplot dynatype dynasave unit_root_vars osr_params
    save_params_and_steady_state write_latex_dynamic_model write_latex_static_model
    write_latex_original_model write_latex_steady_state_model prior_function posterior_function
    bvar_density bvar_forecast sbvar svar set_time occbin_graph occbin_write_regimes
    compilation_setup trend_var log_trend_var load_params_and_steady_state varexo_det var_remove
    model_remove
    """)
    | REFUSED.keys()
    | REFUSED_EARLY
    | CHANGE_LIKELIHOOD
) - BLOCKS
