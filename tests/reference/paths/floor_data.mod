// Three shocks, three series, and a floor under the interest rate, which is 0.25 in the data's units.
var y infl r notional d u rate; varexo e_d e_u e_r;
parameters floor kappa rho; floor = -0.75; kappa = 0.05; rho = 0.75;
model;
  y = y(+1) - 0.5*(r - infl(+1)) + d;
  infl = 0.99*infl(+1) + kappa*y + u;
  notional = 0.6*notional(-1) + 0.4*(1.5*infl + 0.4*y) + e_r;
  [name='rate', relax='lower']
  r = notional;
  [name='rate', bind='lower']
  r = floor;
  d = rho*d(-1) + e_d;
  u = 0.3*u(-1) + e_u;
  rate = 1 + r;
end;
occbin_constraints; name 'lower'; bind notional < floor; relax notional >= floor; end;
steady_state_model; y = 0; infl = 0; r = 0; notional = 0; d = 0; u = 0; rate = 1; end;
shocks; var e_d; stderr 0.45; var e_u; stderr 0.15; var e_r; stderr 0.1; end;
varobs y infl rate;
