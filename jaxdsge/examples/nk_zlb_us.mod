// The New Keynesian model of nk_zlb.mod with trend growth, for US data in which
// the federal funds rate stays at its lower bound for seven years. Output and
// consumption are divided by the trend. Only a global solution sees the bound:
//     jaxdsge estimate nk_zlb_us --level 3
// Data: us_1995_2018.csv, 1995Q1 to 2018Q1, as prepared by Gregor Boehl for the
// pydsge package (MIT licence). The calibration is the rounded posterior mean.

var c y infl
    R Rn        // actual and notional gross interest rates
    b a         // logs of the shifts in the discount factor and productivity
    notional    // the rate that the rule asks for, percent per year
    ygr_obs     // per-capita output growth, percent per quarter
    infl_obs    // inflation, percent per year
    int_obs;    // federal funds rate, percent per year

varexo e_b e_a e_r;   // in percent

parameters tau eta epsilon kappa psi1 psi2 rho_r rho_b rho_a r_a pi_a gamma_q floor;

tau     = 2;      // inverse elasticity of intertemporal substitution
eta     = 1;      // inverse Frisch elasticity
epsilon = 6;      // elasticity of demand
kappa   = 0.01;   // slope of the Phillips curve in marginal cost
psi1    = 2;      // policy response to inflation
psi2    = 0.2;    // policy response to output
rho_r   = 0.8;
rho_b   = 0.85;
rho_a   = 0.6;
r_a     = 1.2;    // real interest rate in the steady state, percent per year
pi_a    = 2;      // inflation target, percent per year
gamma_q = 0.35;   // trend growth, percent per quarter
floor   = 0.125;  // the middle of the target range of 2009 to 2015, percent per year

model;
  # beta   = exp(-r_a/400);    // net of trend growth
  # target = exp(pi_a/400);
  # phi    = (epsilon - 1)/kappa;
  # sdf    = beta*exp(b)*(c(+1)/c)^(-tau);
  # cost   = (epsilon - 1)/epsilon*c^tau*y^eta*exp(-(1 + eta)*a);
  # rule   = target/beta*(infl/target)^psi1*y^psi2;

  [name='bonds']
  1 = sdf*R/infl(+1);
  [name='prices']
  phi*(infl/target - 1)*infl/target
    = 1 - epsilon + epsilon*cost + phi*sdf*y(+1)/y*(infl(+1)/target - 1)*infl(+1)/target;
  [name='resources']
  c = y*(1 - phi/2*(infl/target - 1)^2);
  [name='rule']
  Rn = Rn(-1)^rho_r*rule^(1 - rho_r)*exp(e_r/100);
  [name='bound']
  R = max(exp(floor/400), Rn);

  b = rho_b*b(-1) + e_b/100;
  a = rho_a*a(-1) + e_a/100;

  notional = 400*log(Rn);
  ygr_obs  = gamma_q + 100*log(y/y(-1));
  infl_obs = 400*log(infl);
  int_obs  = 400*log(R);
end;

steady_state_model;
  b = 0;
  a = 0;
  y = 1;
  c = 1;
  ygr_obs  = gamma_q;
  infl_obs = pi_a;
  int_obs  = pi_a + r_a;
  notional = int_obs;
  infl = exp(infl_obs/400);
  R    = exp(int_obs/400);
  Rn   = R;
end;

varobs ygr_obs infl_obs int_obs;

shocks;
  var e_b; stderr 0.2;
  var e_a; stderr 1;
  var e_r; stderr 0.1;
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
