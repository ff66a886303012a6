// A small New Keynesian model, with each of the commands that need no sampler.
var y p r d s;
varexo ed es er;
parameters beta kappa phi rho_r rho_d rho_s;
beta = 0.99; kappa = 0.1; phi = 1.5; rho_r = 0.6; rho_d = 0.8; rho_s = 0.5;

model;
y = y(+1) - (r - 1 - p(+1)) + d;
p = beta * p(+1) + kappa * y + s;
r = rho_r * r(-1) + (1 - rho_r) * (1 + phi * p) + er;
d = rho_d * d(-1) + ed;
s = rho_s * s(-1) + es;
end;

initval; r = 0.9; end;
shocks; var ed; stderr 0.3; var es; stderr 0.2; var er; stderr 0.1; end;
varobs y p;

resid;
steady;
check;
stoch_simul(order = 1, irf = 6, conditional_variance_decomposition = [1 4], nograph) y p r;
phi = 2;
stoch_simul(order = 1, irf = 0, hp_filter = 1600) y p r;
options_.hp_filter = 0;
stoch_simul(order = 1, irf = 0, bandpass_filter = [6 32]) y p r;

histval; r(0) = 1.5; d(0) = 0.4; end;
forecast(periods = 4, nograph) y r;

conditional_forecast_paths; var r; periods 1:2 3; values 1.25 1.5; end;
conditional_forecast(parameter_set = calibration, controlled_varexo = (er), periods = 5, replic = 4000);

calib_smoother(datafile = 'commands.csv') y r;
shock_decomposition(parameter_set = calibration, nograph) y;
