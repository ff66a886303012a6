// New Keynesian model with a lower bound on the interest rate: quadratic price
// adjustment costs, and shocks to the desire to save, productivity and policy.
// The rule sets a notional rate, which keeps falling while the actual one is
// held at the bound. Only a global solution sees that bound.
// Data: nk_zlb_simulated.csv, 120 quarters drawn from the model as calibrated.

var c y infl
    R Rn        // actual and notional gross interest rates
    b a         // logs of the shifts in the discount factor and productivity
    ygr_obs     // output growth, percent per quarter
    infl_obs    // inflation, percent per year
    int_obs;    // interest rate, percent per year

varexo e_b e_a e_r;   // in percent

parameters tau eta epsilon kappa psi1 psi2 rho_r rho_b rho_a r_a pi_a floor;

tau     = 2;      // inverse elasticity of intertemporal substitution
eta     = 1;      // inverse Frisch elasticity
epsilon = 6;      // elasticity of demand
kappa   = 0.02;   // slope of the Phillips curve in marginal cost
psi1    = 2;      // policy response to inflation
psi2    = 0.5;    // policy response to output
rho_r   = 0.6;
rho_b   = 0.75;
rho_a   = 0.9;
r_a     = 0.8;    // rate of time preference, percent per year
pi_a    = 2;      // inflation target, percent per year
floor   = 0;      // the lower bound, percent per year

model;
  # beta   = exp(-r_a/400);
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

  ygr_obs  = 100*log(y/y(-1));
  infl_obs = 400*log(infl);
  int_obs  = 400*log(R);
end;

steady_state_model;
  b = 0;
  a = 0;
  y = 1;
  c = 1;
  ygr_obs  = 0;
  infl_obs = pi_a;
  int_obs  = pi_a + r_a;
  infl = exp(infl_obs/400);
  R    = exp(int_obs/400);
  Rn   = R;
end;

varobs ygr_obs infl_obs int_obs;

shocks;
  var e_b; stderr 0.4;
  var e_a; stderr 0.4;
  var e_r; stderr 0.1;
  // measurement errors
  var ygr_obs;  stderr 0.1;
  var infl_obs; stderr 0.2;
  var int_obs;  stderr 0.2;
end;

estimated_params;
  kappa, gamma_pdf, 0.03, 0.012;
  psi1,  gamma_pdf, 1.8,  0.3;
  rho_r, beta_pdf,  0.5,  0.15;
  rho_b, beta_pdf,  0.7,  0.1;
  stderr e_b, inv_gamma_pdf, 0.35, 0.15;
end;
