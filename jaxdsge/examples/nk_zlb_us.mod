// A New Keynesian model with a lower bound on the interest rate, for US data in
// which the federal funds rate stays there for seven years. Only a global
// solution sees the bound:
//     jaxdsge estimate nk_zlb_us --level 3
// Two features keep a long spell at the bound from becoming a deflationary
// spiral, which has no equilibrium. Rotemberg's costs of changing prices are
// paid back to households (Eggertsson and Singh, 2019), and households value
// safe bonds for their own sake (Michaillat and Saez, 2021).
// Data: us_1995_2018.csv, 1995Q1 to 2018Q1, as prepared by Gregor Boehl for the
// pydsge package (MIT licence). The calibration is near the posterior mean.

var y           // log of output over its trend; consumption is the same
    infl        // log of gross inflation over its target
    r rn        // logs of the actual and notional gross rates over their steady state
    b a         // logs of the shifts in the discount factor and productivity
    notional    // the rate that the rule asks for, percent per year
    ygr_obs     // per-capita output growth, percent per quarter
    infl_obs    // inflation, percent per year
    int_obs;    // federal funds rate, percent per year

varexo e_b e_a e_r;   // in percent

parameters tau eta epsilon m kappa psi1 psi2 rho_r rho_b rho_a r_a pi_a gamma_q floor;

tau     = 2.1;    // inverse elasticity of intertemporal substitution
eta     = 1;      // inverse Frisch elasticity
epsilon = 6;      // elasticity of demand
m       = 0.9;    // the share of a bond's value that comes from its return
kappa   = 0.005;  // slope of the Phillips curve in marginal cost
psi1    = 2;      // policy response to inflation
psi2    = 0.47;   // policy response to output
rho_r   = 0.78;
rho_b   = 0.92;
rho_a   = 0.86;
r_a     = 1.4;    // real interest rate in the steady state, percent per year
pi_a    = 2.2;    // inflation target, percent per year
gamma_q = 0.37;   // trend growth, percent per quarter
floor   = 0.125;  // the middle of the target range of 2009 to 2015, percent per year

model;
  # beta = m*exp(-r_a/400);    // net of trend growth
  # phi  = (epsilon - 1)/kappa;
  # sdf  = exp(b - tau*(y(+1) - y));
  # cost = (epsilon - 1)/epsilon*exp((tau + eta)*y - (1 + eta)*a);

  [name='bonds']
  1 = (1 - m)*exp(tau*y) + m*sdf*exp(r - infl(+1));
  [name='prices']
  phi*(exp(infl) - 1)*exp(infl)
    = 1 - epsilon + epsilon*cost + phi*beta*sdf*exp(y(+1) - y)*(exp(infl(+1)) - 1)*exp(infl(+1));
  [name='rule']
  rn = rho_r*rn(-1) + (1 - rho_r)*(psi1*infl + psi2*y) + e_r/100;
  [name='bound']
  r = max((floor - r_a - pi_a)/400, rn);

  b = rho_b*b(-1) + e_b/100;
  a = rho_a*a(-1) + e_a/100;

  notional = r_a + pi_a + 400*rn;
  ygr_obs  = gamma_q + 100*(y - y(-1));
  infl_obs = pi_a + 400*infl;
  int_obs  = r_a + pi_a + 400*r;
end;

steady_state_model;
  y = 0;  infl = 0;  r = 0;  rn = 0;  b = 0;  a = 0;
  ygr_obs  = gamma_q;
  infl_obs = pi_a;
  int_obs  = pi_a + r_a;
  notional = int_obs;
end;

varobs ygr_obs infl_obs int_obs;

shocks;
  var e_b; stderr 0.3;
  var e_a; stderr 1.7;
  var e_r; stderr 0.07;
  // measurement errors
  var ygr_obs;  stderr 0.3;
  var infl_obs; stderr 0.5;
  var int_obs;  stderr 0.2;
end;

estimated_params;
  tau,     gamma_pdf,  2,    0.5;
  kappa,   gamma_pdf,  0.02, 0.01;
  psi1,    gamma_pdf,  2,    0.25;
  psi2,    gamma_pdf,  0.25, 0.1;
  rho_r,   beta_pdf,   0.7,  0.1;
  rho_b,   beta_pdf,   0.7,  0.1;
  rho_a,   beta_pdf,   0.7,  0.1;
  r_a,     gamma_pdf,  1.5,  0.5;
  pi_a,    gamma_pdf,  2,    0.25;
  gamma_q, normal_pdf, 0.4,  0.1;
  stderr e_b, inv_gamma_pdf, 0.2, 0.1;
  stderr e_a, inv_gamma_pdf, 0.8, 0.4;
  stderr e_r, inv_gamma_pdf, 0.15, 0.1;
end;
