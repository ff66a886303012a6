"""Every command, block and option of Dynare 5 to 7, and what becomes of it.

Each is followed, harmless or refused. A harmless one only prints, plots, saves or tunes an
algorithm. What is not in the table is refused. `docs/commands.md` is made from this file.
"""

from dataclasses import dataclass, replace

FOLLOWED, HARMLESS, REFUSED = "followed", "harmless", "refused"

# What is refused along with a refused statement.
MODEL = "the whole file"
LATER = "every later command"
PARAMETERS = "later commands, until the file sets the parameters again"
LIKELIHOOD = "later commands that use data"
HISTORY = "later simulations and forecasts, until a histval"
PATHS = "later deterministic simulations"
ITSELF = "nothing else"


@dataclass(frozen=True)
class Entry:
    """What becomes of one statement and its options.

    Attributes:
        status: `FOLLOWED`, `HARMLESS` or `REFUSED`.
        followed, harmless, refused: Its options. Those of a refused statement are not listed.
        kind: "command", "block", or "MATLAB" for a function that Dynare's preprocessor passes on.
        reach: What else is refused along with a refused statement.
        subject: What a refused statement is about, for messages.
    """

    status: str
    followed: frozenset[str] = frozenset()
    harmless: frozenset[str] = frozenset()
    refused: frozenset[str] = frozenset()
    kind: str = "command"
    reach: str = ITSELF
    subject: str = ""

    @property
    def options(self) -> frozenset[str]:
        return self.followed | self.harmless | self.refused


def _entries(
    status: str, names: str, followed: str = "", harmless: str = "", refused: str = "", **more: str
) -> dict[str, Entry]:
    """One entry for each of `names`. All lists are given as words between spaces.

    In `names`, a semicolon follows a block, and brackets follow a MATLAB function.
    """
    sets = [frozenset(words.split()) for words in (followed, harmless, refused)]
    entry, kinds = Entry(status, sets[0], sets[1], sets[2], **more), {";": "block", ")": "MATLAB"}
    return {
        name.rstrip(";()"): replace(entry, kind=kinds.get(name[-1], "command"))
        for name in names.split()
    }


def _refused(reach: str, subject: str, names: str) -> dict[str, Entry]:
    return _entries(REFUSED, names, reach=reach, subject=subject)


_GRAPHS = "graph nograph nodisplay graph_format"
_SEARCH = """maxit tolx markowitz homotopy_steps homotopy_force_continue fsolve_options
    noprint non_zero"""
_SOLVER = """solve_algo aim_solver k_order_solver dr dr_cycle_reduction_tol
    dr_cycle_reduction_maxiter dr_logarithmic_reduction_tol dr_logarithmic_reduction_maxiter
    sylvester sylvester_fixed_point_tol qz_criterium qz_zero_threshold"""
_OTHER_RESPONSES = "irf_in_percent analytical_girf emas_girf"
_EMAS = "emas_drop emas_max_iter emas_tolf"
_SAMPLE = "datafile xls_sheet xls_range first_obs nobs prefilter"
_SMOOTHER = """filtered_vars filter_step_ahead filter_decomposition filter_covariance
    updated_covariance smoothed_state_uncertainty smoother_redux diffuse_kalman_tol"""
_METHOD = """mode_compute mode_file mh_replic load_mh_file mh_posterior_mode_estimation
    posterior_sampling_method prior_trunc"""
_ESTIMATOR = f"""{_GRAPHS} {_SOLVER} dirname tex plot_priors optim additional_optimizer_steps
    silent_optimizer huge_number cova_compute use_penalized_objective_for_hessian mode_check
    mode_check_neighbourhood_size mode_check_symmetric_plots mode_check_number_of_points lyapunov
    lyapunov_fixed_point_tol lyapunov_doubling_tol mh_nblocks mh_drop mh_jscale mh_init_scale
    mh_init_scale_factor mh_tune_jscale mh_tune_guess mh_recover mh_conf_sig mcmc_jumping_covariance
    load_results_after_load_mh mh_initialize_from_previous_mcmc
    mh_initialize_from_previous_mcmc_directory mh_initialize_from_previous_mcmc_record
    mh_initialize_from_previous_mcmc_prior posterior_sampler_options sub_draws
    posterior_max_subsample_draws no_posterior_kernel_density nodiagnostic taper_steps
    geweke_interval raftery_lewis_diagnostics raftery_lewis_qrs brooks_gelman_plotrows"""
_BOUNDS = "lmmcp stack_solve_algo solve_algo"
_PATH_SEARCH = """maxit tolf tolx print noprint markowitz minimal_solving_periods robust_lin_solve
    endogenous_terminal_period no_homotopy homotopy_initial_step_size homotopy_min_step_size
    homotopy_step_size_increase_success_count homotopy_linearization_fallback
    homotopy_marginal_linearization_fallback homotopy_exclude_varexo steady_solve_algo steady_tolf
    steady_tolx steady_maxit steady_markowitz check_jacobian_singularity allow_nonfinite_values
    preconditioner iter_tol iter_maxit gmres_restart"""
_OTHER_SETUPS = "first_simulation_period last_simulation_period"
_OTHER_PATHS = "linear_approximation homotopy_max_completion_share"
_REGIMES = "simul_periods simul_maxit simul_check_ahead_periods"
_REGIME_SEARCH = """simul_curb_retrench simul_debug simul_periodic_solution
    simul_max_check_ahead_periods simul_reset_check_ahead_periods"""
_REGIME_FILTERS = """likelihood_periods likelihood_maxit likelihood_check_ahead_periods
    likelihood_max_check_ahead_periods likelihood_curb_retrench likelihood_periodic_solution
    likelihood_max_kalman_iterations filter_use_relaxation
    smoother_periods smoother_maxit smoother_check_ahead_periods smoother_max_check_ahead_periods
    smoother_curb_retrench smoother_periodic_solution smoother_debug"""

TABLE: dict[str, Entry] = {
    # Declarations
    **_entries(FOLLOWED, "var", "log deflator log_deflator", refused="heterogeneity"),
    **_entries(FOLLOWED, "varexo parameters", refused="heterogeneity"),
    **_entries(FOLLOWED, "trend_var", "growth_factor"),
    **_entries(FOLLOWED, "log_trend_var", "log_growth_factor"),
    **_entries(
        FOLLOWED, "external_function", "name nargs", "first_deriv_provided second_deriv_provided"
    ),
    **_entries(
        FOLLOWED,
        "model; model_options",
        "linear",
        """use_dll block bytecode cutoff mfs static_mfs no_static parallel_local_files
        differentiate_forward_vars balanced_growth_test_tol""",
        "heterogeneity",
    ),
    **_entries(
        FOLLOWED,
        """varexo_det predetermined_variables model_local_variable varobs var_remove model_remove
        model_replace; steady_state_model; occbin_constraints;""",
    ),
    # Settings
    **_entries(FOLLOWED, "initval; histval;", harmless="all_values_required"),
    **_entries(FOLLOWED, "endval;", harmless="all_values_required", refused="learnt_in"),
    **_entries(FOLLOWED, "shocks;", "overwrite surprise", refused="learnt_in heterogeneity"),
    **_entries(FOLLOWED, "mshocks;", "overwrite", refused="learnt_in relative_to_initval"),
    **_entries(FOLLOWED, "homotopy_setup;", refused="from_initval_to_endval"),
    **_entries(
        FOLLOWED,
        "estimated_params; heteroskedastic_shocks; matched_irfs; matched_irfs_weights;",
        "overwrite",
    ),
    **_entries(FOLLOWED, "estimated_params_init;", "use_calibration"),
    **_entries(FOLLOWED, "shock_groups;", "name"),
    **_entries(
        FOLLOWED, "data", "file xls_sheet xls_range first_obs last_obs nobs", refused="series"
    ),
    **_entries(
        FOLLOWED,
        """estimated_params_bounds; estimated_params_remove; observation_trends;
        filter_initial_state; conditional_forecast_paths; matched_moments; verbatim; sigma_e periods
        set_time unit_root_vars load_params_and_steady_state get_param_by_name() set_param_value()
        get_shock_stderr_by_name() set_shock_stderr_value()""",
    ),
    # Commands that compute
    **_entries(FOLLOWED, "steady", "nocheck homotopy_mode tolf solve_algo", _SEARCH),
    **_entries(
        FOLLOWED, "check", "nocheck tolf", f"{_SEARCH} solve_algo homotopy_mode qz_zero_threshold"
    ),
    **_entries(FOLLOWED, "resid", harmless="non_zero"),
    **_entries(
        FOLLOWED,
        "stoch_simul",
        """order pruning loglinear periods drop irf irf_shocks relative_irf ar hp_filter
        one_sided_hp_filter bandpass_filter conditional_variance_decomposition nomoments nocorr
        nofunctions nodecomposition""",
        f"""{_GRAPHS} {_SOLVER} {_EMAS} print noprint nomodelsummary tex replic simul_replic
        irf_plot_threshold dr_display_tol contemporaneous_correlation spectral_density hp_ngrid
        filtered_theoretical_moments_grid dr_algo simul_algo simul_seed simul""",
        f"partial_information {_OTHER_RESPONSES}",
    ),
    **_entries(
        FOLLOWED,
        "estimation",
        f"""{_SAMPLE} {_METHOD} last_obs presample loglinear logdata order lik_init diffuse_filter
        kalman_algo conditional_likelihood nonlinear_filter_initialization smoother forecast
        conf_sig heteroskedastic_filter""",
        f"""{_ESTIMATOR} {_SMOOTHER} {_EMAS} {_OTHER_RESPONSES} noprint posterior_graph
        posterior_nograph no_init_estimation_check_first_obs lik_algo kalman_tol fast_kalman_filter
        use_univariate_filters_if_singularity_is_detected rescale_prediction_error_covariance
        use_univariate_smoother_if_singularity_is_detected
        keep_kalman_algo_if_singularity_is_detected
        analytic_derivation frequentist_smoother bayesian_irf irf irf_shocks relative_irf
        irf_plot_threshold moments_varendo ar contemporaneous_correlation nodecomposition
        conditional_variance_decomposition selected_variables_only consider_all_endogenous
        consider_all_endogenous_and_auxiliary consider_only_observed dsge_varlag filter_algorithm
        number_of_particles resampling resampling_threshold resampling_method cpf_weights
        proposal_approximation proposal_distribution distribution_approximation""",
        """dsge_var endogenous_prior noconstant partial_information
        particle_filter_options estimate_initial_states_endogenous_prior""",
    ),
    **_entries(
        FOLLOWED,
        "calib_smoother",
        f"{_SAMPLE} loglinear parameter_set diffuse_filter kalman_algo heteroskedastic_filter",
        _SMOOTHER,
    ),
    **_entries(
        FOLLOWED,
        "shock_decomposition",
        f"{_SAMPLE} loglinear parameter_set diffuse_filter use_shock_groups",
        "nograph colormap diffuse_kalman_tol",
        "init_state with_epilogue forecast_type",
    ),
    **_entries(FOLLOWED, "smoother2histval", "period invars outvars", refused="infile outfile"),
    **_entries(FOLLOWED, "forecast", "periods conf_sig", _GRAPHS),
    **_entries(
        FOLLOWED, "conditional_forecast", "parameter_set controlled_varexo periods replic conf_sig"
    ),
    **_entries(
        FOLLOWED,
        "identification",
        "parameter_set prior_mc periods order lik_init diffuse_filter kalman_algo prior_trunc",
        f"""{_GRAPHS} tex advanced max_dim_cova_group analytic_derivation analytic_derivation_mode
        normalize_jacobians tol_rank tol_deriv tol_sv schur_vec_tol zero_moments_tolerance replic ar
        useautocorr grid_nbr load_ident_files checks_via_subsets max_dim_subsets_groups
        no_identification_strength no_identification_moments no_identification_spectrum
        no_identification_minimal no_identification_reducedform""",
        "prior_range gsa_sample_file",
    ),
    **_entries(
        FOLLOWED,
        "method_of_moments",
        f"""{_SAMPLE} {_METHOD} mom_method order pruning weighting_matrix bartlett_kernel_lag
        weighting_matrix_scaling_factor penalized_estimator burnin simulation_multiple
        simulation_method relative_irf""",
        f"""{_ESTIMATOR} noprint verbose logdata seed se_tolx analytic_standard_errors
        analytic_jacobian lyapunov_complex_threshold schur_vec_tol zero_moments_tolerance drop
        replic add_tiny_number_to_cholesky""",
        "irf_matching_file bounded_shock_support hp_filter one_sided_hp_filter bandpass_filter",
    ),
    **_entries(FOLLOWED, "perfect_foresight_setup", "periods endval_steady", refused=_OTHER_SETUPS),
    **_entries(FOLLOWED, "perfect_foresight_solver", _BOUNDS, _PATH_SEARCH, _OTHER_PATHS),
    **_entries(
        FOLLOWED,
        "simul",
        f"periods endval_steady {_BOUNDS}",
        _PATH_SEARCH,
        f"{_OTHER_SETUPS} {_OTHER_PATHS}",
    ),
    **_entries(
        FOLLOWED,
        "occbin_setup",
        f"""{_REGIMES} likelihood_inversion_filter likelihood_piecewise_kalman_filter
        smoother_inversion_filter smoother_piecewise_kalman_filter""",
        f"{_REGIME_SEARCH} {_REGIME_FILTERS}",
    ),
    **_entries(FOLLOWED, "occbin_solver", _REGIMES, _REGIME_SEARCH),
    **_entries(FOLLOWED, "occbin_graph", "noconstant"),
    # Commands that only print, plot or save
    **_entries(
        HARMLESS,
        """model_diagnostics rplot dsample dynatype dynasave save_params_and_steady_state epilogue;
        print_bytecode_dynamic_model print_bytecode_static_model write_latex_steady_state_model
        squeeze_shock_decomposition set_dynare_seed() dynare_version() write_latex_definitions()
        write_latex_parameter_table() write_latex_prior_table() collect_latex_files()
        generate_trace_plots() trace_plot() send_endogenous_variables_to_workspace()
        send_exogenous_variables_to_workspace() send_irfs_to_workspace()""",
    ),
    **_entries(HARMLESS, "occbin_write_regimes", harmless="periods filename simul smoother"),
    **_entries(HARMLESS, "init2shocks;", harmless="name"),
    **_entries(HARMLESS, "model_info", harmless="static block_static block_dynamic incidence"),
    **_entries(HARMLESS, "plot_conditional_forecast", harmless="periods"),
    **_entries(
        HARMLESS,
        "write_latex_original_model write_latex_dynamic_model write_latex_static_model",
        harmless="write_equation_tags",
    ),
    **_entries(
        HARMLESS,
        "plot_shock_decomposition",
        harmless=f"""{_GRAPHS} use_shock_groups colormap detail_plot interactive screen_shocks
        steadystate type fig_name write_xls realtime vintage plot_init_date plot_end_date diff flip
        max_nrows with_epilogue init2shocks""",
    ),
    **_entries(
        HARMLESS,
        "compilation_setup",
        harmless="compiler substitute_flags add_flags substitute_libs add_libs",
    ),
    # Refused
    **_refused(
        MODEL,
        "optimal policy",
        """ramsey_model ramsey_policy ramsey_constraints; discretionary_policy planner_objective
        evaluate_planner_objective""",
    ),
    **_refused(MODEL, "editing a declared model", "change_type"),
    **_refused(
        MODEL,
        "semi-structural models",
        "var_model trend_component_model var_expectation_model pac_model pac_target_info;",
    ),
    **_refused(MODEL, "Markov switching", "markov_switching"),
    **_refused(
        MODEL,
        "heterogeneous agents",
        """heterogeneity_dimension heterogeneity_load_steady_state
        heterogeneity_compute_steady_state heterogeneity_solve heterogeneity_simulate""",
    ),
    **_refused(PARAMETERS, "optimal simple rules", "osr"),
    **_refused(ITSELF, "optimal simple rules", "osr_params osr_params_bounds; optim_weights;"),
    **_refused(LATER, "sensitivity analysis", "dynare_sensitivity sensitivity"),
    **_refused(LATER, "values from a file", "initval_file"),
    **_refused(HISTORY, "values from a file", "histval_file"),
    **_refused(
        LIKELIHOOD,
        "another likelihood or prior",
        "deterministic_trends; varexobs irf_calibration; moment_calibration;",
    ),
    **_refused(
        ITSELF,
        "perfect foresight with surprises",
        """extended_path perfect_foresight_with_expectation_errors_setup
        perfect_foresight_with_expectation_errors_solver""",
    ),
    **_refused(
        PATHS, "other ways to give paths", "perfect_foresight_controlled_paths; shock_paths;"
    ),
    **_refused(
        ITSELF,
        "vector autoregressions",
        """bvar_density bvar_forecast bvar_irf sbvar svar svar_identification; generate_irfs;
        svar_global_identification_check ms_estimation ms_simulation ms_compute_mdd
        ms_compute_probabilities ms_irf ms_forecast ms_variance_decomposition""",
    ),
    **_refused(
        ITSELF,
        "further results",
        """realtime_shock_decomposition initial_condition_decomposition model_comparison
        prior_function posterior_function""",
    ),
    **_refused(
        LATER,
        "Dynare's MATLAB functions",
        """get_mean() get_irf() get_smooth() get_update() init_plan() basic_plan() flip_plan()
        det_cond_forecast() model_inversion() prior() internals()""",
    ),
}

# The fields of options_ that have other names than the options, for MATLAB code that sets them.
# The refused ones change only a likelihood or a prior.
FIELDS = _entries(
    FOLLOWED,
    "options_",
    "steadystate solve_tolf initial_period dataset lmmcp",
    """TeX debug verbosity console_mode nointeractive minimal_workspace threads parallel
    parallel_info MaxNumberOfBytes MaximumNumberOfMegaBytes no_graph graphics figures XTick
    XTickLabel graph_save_formats rplottype plot_shock_decomp impulse_responses SpectralDensity
    ME_plot_tol trace_plot_ma prior_interval prior_draws sampling_draws varlist initial_date
    dynatol solve_tolx steady slowc jacobian_flag simul ep no_homotopy
    minimal_solving_periods dr_cycle_reduction dr_logarithmic_reduction sylvester_fp lyapunov_db
    lyapunov_fp lyapunov_srs riccati_tol gstep hessian gradient_method gradient_epsilon optim_opt
    csminwel newrat cmaes simplex simpsa saopt solveopt particleswarm gmhmaxlik mh_nblck
    MCMC_jumping_covariance use_mh_covariance_matrix convergence marginal_data_density
    mh_autocorrelation_function_size number_of_grid_points_for_kde bayesian_th_moments""",
    "particle occbin Harvey_scale_factor prior_restrictions endogenous_prior_restrictions",
)["options_"]

# The options of the command `dynare`, which a file's first line can give.
FIRST_LINE = _entries(
    FOLLOWED,
    "dynare",
    "-D -I",
    """noclearall onlyclearglobals debug notmpterms savemacro linemacro nolinemacro
    noemptylinemacro nolog params_derivs_order nowarn notime warn_uninit console nograph
    nointeractive nopathchange nopreprocessoroutput mexext matlabroot parallel conffile
    parallel_slave_open_mode parallel_follower_open_mode parallel_use_psexec nostrict fast
    minimal_workspace compute_xrefs stochastic use_dll nocommutativity transform_unary_ops json
    jsonstdout jsonderivsimple output language""",
    "exclude_eqs include_eqs onlymacro onlyjson onlymodel parallel_test",
)["dynare"]

BLOCKS = frozenset(name for name, entry in TABLE.items() if entry.kind == "block")
SETUPS = ("simul", "perfect_foresight_setup")
SIMULATIONS = ("simul", "perfect_foresight_solver")
COMMANDS = frozenset(name for name, entry in TABLE.items() if entry.kind == "command")
