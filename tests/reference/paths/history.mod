// A history with a gap, a steady state whose formulas set a parameter.
var y x; varexo e;
parameters target scale; target = 2;
model;
  y = scale*y(-1)^0.3*y(-2)^0.2*y(+1)^0.1*exp(e + e(-1)/2 + e(-2)/4 + x/10);
  x = 0.5*x(-1) + max(y/steady_state(y) - 1, -0.1);
end;
steady_state_model; y = target; x = 0; scale = target^0.4/exp(1.75*e); end;
initval; e = 0.2; end; steady;
histval; y(0) = 1; y(-1) = 1.5; e(0) = 0.1; end;
shocks; var e; periods 2; values 0.6; end;
perfect_foresight_setup(periods=40);
perfect_foresight_solver(tolf=1e-11, tolx=1e-11);
