// A floor on the interest rate, and a ceiling on debt whose two regimes do not meet: its condition
// is not linear, and it changes two equations, one of which has a lead.
var y infl r notional d debt spread; varexo e u;
parameters floor; floor = -0.01;
model;
  [name='demand', relax='credit']
  y = y(+1) - (r - infl(+1)) + d;
  [name='demand', bind='credit']
  y = 0.9*y(+1) - (r - infl(+1)) + d - 0.1*spread;
  infl = 0.99*infl(+1) + 0.03*y;
  notional = 0.6*notional(-1) + 0.4*(1.5*infl + 0.4*y);
  [name='rate', relax='lower']
  r = notional;
  [name='rate', bind='lower']
  r = floor;
  d = 0.75*d(-1) + e;
  debt = 0.8*debt(-1) - 0.05*y + u;
  [name='spread', relax='credit']
  spread = 0;
  [name='spread', bind='credit']
  spread = 0.2*debt + 0.1*spread(-1);
end;
occbin_constraints;
  name 'lower'; bind notional < floor;
  name 'credit'; bind exp(10*debt) > 1.2; relax exp(10*debt) <= 1.2;
end;
steady;
shocks(surprise); var e; periods 2 5; values -0.025 -0.012; var u; periods 3 9; values 0.025 0.02; end;
occbin_setup;
occbin_solver(simul_periods=20, simul_check_ahead_periods=100);
