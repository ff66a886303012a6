// A growth model with Epstein-Zin preferences and stochastic volatility in productivity.
// Risk aversion is high and volatility moves much, so perturbation is at its weakest.
// The model class is that of Caldara, Fernandez-Villaverde, Rubio-Ramirez and Yao (2012).
// The calibration is quarterly, and for illustration.

var c n k y value certain z vol rf;
varexo e_z e_vol;
parameters beta gamma psi alpha delta nu rho_z rho_vol sigma eta hours;

beta = 0.99;
gamma = 30;      // risk aversion
psi = 0.5;       // elasticity of intertemporal substitution
alpha = 0.33;
delta = 0.025;
hours = 1/3;     // at the steady state, which sets nu, the weight of consumption in utility
rho_z = 0.95;
sigma = 0.015;   // the usual standard deviation of a productivity shock
rho_vol = 0.9;
eta = 0.12;      // that of a shock to its logarithm

model;
  # rho = 1 - 1/psi;
  # bundle = c^nu * (1 - n)^(1 - nu);
  # next_bundle = c(+1)^nu * (1 - n(+1))^(1 - nu);
  # discount = beta * (next_bundle/bundle)^rho * c/c(+1) * (value(+1)/certain)^(1 - gamma - rho);

  [name='lifetime utility']
  value^rho = (1 - beta)*bundle^rho + beta*certain^rho;
  [name='certainty equivalent of next period']
  1 = (value(+1)/certain)^(1 - gamma);
  [name='capital']
  1 = discount * (alpha*y(+1)/k + 1 - delta);
  [name='safe rate']
  1 = discount * rf;
  [name='labour']
  (1 - nu)*c/(nu*(1 - n)) = (1 - alpha)*y/n;
  y = exp(z) * k(-1)^alpha * n^(1 - alpha);
  k = (1 - delta)*k(-1) + y - c;
  z = rho_z*z(-1) + sigma*exp(vol)*e_z;
  vol = rho_vol*vol(-1) + eta*e_vol;
end;

steady_state_model;
  z = 0;
  vol = 0;
  rf = 1/beta;
  n = hours;
  k = n * (alpha/(rf - 1 + delta))^(1/(1 - alpha));
  y = k^alpha * n^(1 - alpha);
  c = y - delta*k;
  nu = 1/(1 + (1 - alpha)*y*(1 - n)/(n*c));
  value = c^nu * (1 - n)^(1 - nu);
  certain = value;
end;

shocks;
  var e_z; stderr 1;
  var e_vol; stderr 1;
end;
