// Smets and Wouters (2007) with a lower bound, on US output growth, inflation and the federal funds
// rate for 1995Q1-2018Q1 (us_1995_2018.csv). Three series say little about wages, hours and
// investment, so the parameters of those stay at the paper's estimates. The priors are the paper's.

@#define us_data = true
@#include "smets_wouters_zlb.mod"

// Percent per quarter for growth, and per year for the rates.
var ygr_obs infl_obs int_obs;
model;
  ygr_obs  = output_growth;
  infl_obs = 4*inflation;
  int_obs  = 4*interest_rate;
end;
steady_state_model;
  ygr_obs  = output_growth;
  infl_obs = 4*inflation;
  int_obs  = 4*interest_rate;
end;

varobs ygr_obs infl_obs int_obs;

// From 2009 to 2015 the rate was between 0.08 and 0.2 a year. All those count as at the floor.
floor = 0.2/4;

estimated_params;
  h,         beta_pdf,   0.7,   0.1;
  xi_p,      beta_pdf,   0.5,   0.1;
  r_pi,      normal_pdf, 1.5,   0.25;
  rho,       beta_pdf,   0.75,  0.1;
  r_y,       normal_pdf, 0.125, 0.05;
  r_dy,      normal_pdf, 0.125, 0.05;
  pi_bar,    gamma_pdf,  0.625, 0.1;
  beta_bar,  gamma_pdf,  0.25,  0.1;
  gamma_bar, normal_pdf, 0.4,   0.1;
  rho_b,     beta_pdf,   0.5,   0.2;
  rho_r,     beta_pdf,   0.5,   0.2;
  rho_p,     beta_pdf,   0.5,   0.2;
  stderr e_b, inv_gamma_pdf, 0.1, 2;
  stderr e_g, inv_gamma_pdf, 0.1, 2;
  stderr e_r, inv_gamma_pdf, 0.1, 2;
  stderr e_p, inv_gamma_pdf, 0.1, 2;
end;

estimated_params_init(use_calibration);
end;

estimation(datafile='us_1995_2018.csv', order=1);
