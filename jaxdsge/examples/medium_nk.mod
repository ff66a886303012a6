// Nonlinear medium-scale New Keynesian model of the US economy, for estimation at orders 2 and 3.
// It has the frictions and the seven shocks of Smets and Wouters (2007), "Shocks and Frictions in
// US Business Cycles: A Bayesian DSGE Approach", American Economic Review 97(3), but is not their
// model: utility is separable and logarithmic in consumption, prices and wages are costly to change
// (Rotemberg), every shock is an AR(1), and policy responds to hours in place of an output gap.
// Variables are logarithms. Those that grow are divided by the trend gamma^t.
// The calibration is the posterior mode at first order, rounded.
// Data: us_medium_scale.csv, that paper's series for 1965Q4-2004Q3, rounded to two decimals as in
// the `dsge` package. All are percent per quarter, but hours are 100 times a log deviation.

var y c i       // output, consumption, investment
    lam q       // marginal utility, value of installed capital
    k z rk      // capital at the end of the period, its utilisation and rental rate
    l w mc      // hours, real wage, real marginal cost
    infl r      // gross inflation, gross nominal interest rate
    x_p x_w     // growth of prices and of wages beyond their indexation
    a b g       // productivity, risk premium, spending as a share of steady-state output
    u_i u_r     // investment efficiency, monetary policy
    u_p u_w     // cost-push wedges in prices and in wages
    output_growth consumption_growth investment_growth wage_growth
    hours inflation interest_rate;

varexo e_a e_b e_g e_i e_r e_p e_w;   // in percent

parameters phi h sigma_l kappa_p kappa_w iota_p iota_w psi Phi alpha
           r_pi rho r_l r_dy pi_bar time_pref l_bar gamma_bar
           rho_a rho_b rho_g rho_i rho_r rho_p rho_w delta g_y
           gamma beta pi_ss r_ss rental y_ss mrs_ss;

phi       = 3;      // cost of adjusting investment
h         = 0.68;   // external habit
sigma_l   = 1.68;   // inverse elasticity of labour supply
kappa_p   = 0.027;  // slope of the Phillips curve: (elasticity of demand - 1)/cost of adjustment
kappa_w   = 0.0017; // the same for wages
iota_p    = 0.1;    // indexation of prices
iota_w    = 0.78;   // indexation of wages
psi       = 0.54;   // cost of adjusting utilisation, between 0 and 1
Phi       = 1.74;   // gross price mark-up, which just pays the fixed cost
alpha     = 0.19;   // capital share
r_pi      = 1.85;   // policy response to inflation
rho       = 0.83;   // interest rate smoothing
r_l       = 0.16;   // policy response to hours
r_dy      = 0.18;   // and to output growth
pi_bar    = 0.79;   // steady-state inflation, percent per quarter
time_pref = 0.2;    // 100*(1/beta - 1)
l_bar     = -0.22;  // steady-state hours in the data's units
gamma_bar = 0.38;   // trend growth, percent per quarter

rho_a = 0.97;  rho_b = 0.7;  rho_g = 0.97;  rho_i = 0.93;
rho_r = 0.07;  rho_p = 0.75;  rho_w = 0.27;

// Not estimated.
delta = 0.025;      // depreciation
g_y   = 0.18;       // share of exogenous spending in output

model;
  # discounting = beta/gamma*exp(lam(+1) - lam);
  # services    = z + k(-1) - log(gamma);
  // Using capital at the rate exp(z) costs this much output for each unit.
  # wear        = rental*(1-psi)*(exp(z/(1-psi)) - 1);
  # wear_next   = rental*(1-psi)*(exp(z(+1)/(1-psi)) - 1);
  // Investment loses the share phi/2*(growth - 1)^2, with growth relative to the trend.
  # growth      = exp(i - i(-1));
  # growth_next = exp(i(+1) - i);
  # installed   = 1 - phi/2*(growth - 1)^2;

  // Households: marginal utility, bonds, capital, investment, utilisation
  exp(-lam) = exp(c) - h/gamma*exp(c(-1));
  1 = discounting*exp(r + b - infl(+1));
  exp(q) = discounting*(exp(rk(+1) + z(+1)) - wear_next + (1-delta)*exp(q(+1)));
  1 = exp(q + u_i)*(installed - phi*(growth - 1)*growth)
      + gamma*discounting*exp(q(+1) + u_i(+1))*phi*(growth_next - 1)*growth_next^2;
  rk = log(rental) + psi/(1-psi)*z;
  exp(k) = (1-delta)/gamma*exp(k(-1)) + exp(u_i + i)*installed;

  // Firms: production and the demand for the two factors
  exp(y) + (Phi-1)*y_ss = exp(a + alpha*services + (1-alpha)*l);
  rk = mc + log(alpha) + a + (1-alpha)*(l - services);
  w  = mc + log(1-alpha) + a + alpha*(services - l);

  // Prices cost firms output to change, and wages cost unions utility.
  x_p = infl - iota_p*infl(-1) - (1-iota_p)*pi_ss;
  x_w = w - w(-1) + infl - iota_w*infl(-1) - (1-iota_w)*pi_ss;
  (exp(x_p) - 1)*exp(x_p) = kappa_p*(Phi*exp(mc) - 1) + u_p
      + gamma*discounting*exp(y(+1) - y)*(exp(x_p(+1)) - 1)*exp(x_p(+1));
  (exp(x_w) - 1)*exp(x_w) = kappa_w*(exp(sigma_l*l - lam - w - mrs_ss) - 1) + u_w
      + gamma*discounting*exp(w(+1) - w + l(+1) - l)*(exp(x_w(+1)) - 1)*exp(x_w(+1));

  // Resources, and monetary policy
  exp(y)*(1 - (exp(x_p) - 1)^2/(2*kappa_p*(Phi-1)))
      = exp(c) + exp(i) + (g_y + g)*y_ss + wear*exp(k(-1))/gamma;
  r = rho*r(-1) + (1-rho)*(r_ss + r_pi*(infl - pi_ss) + r_l*l) + r_dy*(y - y(-1)) + u_r;

  // Exogenous processes
  a   = rho_a*a(-1)   + e_a/100;
  b   = rho_b*b(-1)   + e_b/100;
  g   = rho_g*g(-1)   + e_g/100;
  u_i = rho_i*u_i(-1) + e_i/100;
  u_r = rho_r*u_r(-1) + e_r/100;
  u_p = rho_p*u_p(-1) + e_p/100;
  u_w = rho_w*u_w(-1) + e_w/100;

  // Measurement
  output_growth      = gamma_bar + 100*(y - y(-1));
  consumption_growth = gamma_bar + 100*(c - c(-1));
  investment_growth  = gamma_bar + 100*(i - i(-1));
  wage_growth        = gamma_bar + 100*(w - w(-1));
  hours              = l_bar + 100*l;
  inflation          = 100*infl;
  interest_rate      = 100*r;
end;

// Hours are 1 in the steady state, which fixes the weight of work in utility (mrs_ss).
steady_state_model;
  gamma  = exp(gamma_bar/100);
  beta   = 1/(1 + time_pref/100);
  pi_ss  = pi_bar/100;
  r_ss   = pi_ss + log(gamma/beta);
  rental = gamma/beta - 1 + delta;
  capital_services = (alpha/(Phi*rental))^(1/(1-alpha));
  y_ss   = capital_services^alpha/Phi;

  y = log(y_ss);
  k = log(gamma*capital_services);
  i = log((gamma - 1 + delta)*capital_services);
  c = log((1-g_y)*y_ss - exp(i));
  lam = -c - log(1 - h/gamma);
  w = log((1-alpha)*y_ss);
  mrs_ss = -lam - w;
  rk = log(rental);
  mc = -log(Phi);
  infl = pi_ss;
  r = r_ss;
  q = 0;  z = 0;  l = 0;  x_p = 0;  x_w = 0;
  a = 0;  b = 0;  g = 0;  u_i = 0;  u_r = 0;  u_p = 0;  u_w = 0;

  output_growth      = gamma_bar;
  consumption_growth = gamma_bar;
  investment_growth  = gamma_bar;
  wage_growth        = gamma_bar;
  hours              = l_bar;
  inflation          = pi_bar;
  interest_rate      = 100*r_ss;
end;

shocks;
  var e_a; stderr 0.44;
  var e_b; stderr 0.77;
  var e_g; stderr 0.57;
  var e_i; stderr 2.6;
  var e_r; stderr 0.25;
  var e_p; stderr 0.09;
  var e_w; stderr 0.46;
end;

varobs output_growth consumption_growth investment_growth wage_growth hours inflation interest_rate;

estimated_params;
  phi,       gamma_pdf,  4,     1.5;
  h,         beta_pdf,   0.7,   0.1;
  sigma_l,   gamma_pdf,  2,     0.75;
  kappa_p,   gamma_pdf,  0.05,  0.02;
  kappa_w,   gamma_pdf,  0.05,  0.02;
  iota_p,    beta_pdf,   0.5,   0.15;
  iota_w,    beta_pdf,   0.5,   0.15;
  psi,       beta_pdf,   0.5,   0.15;
  Phi,       gamma_pdf,  1.25,  0.125, 1;
  alpha,     beta_pdf,   0.3,   0.05;
  r_pi,      normal_pdf, 1.5,   0.25;
  rho,       beta_pdf,   0.75,  0.1;
  r_l,       normal_pdf, 0.125, 0.05;
  r_dy,      normal_pdf, 0.125, 0.05;
  pi_bar,    gamma_pdf,  0.625, 0.1;
  time_pref, gamma_pdf,  0.25,  0.1;
  l_bar,     normal_pdf, 0,     2;
  gamma_bar, normal_pdf, 0.4,   0.1;
  rho_a,     beta_pdf,   0.5,   0.2;
  rho_b,     beta_pdf,   0.5,   0.2;
  rho_g,     beta_pdf,   0.5,   0.2;
  rho_i,     beta_pdf,   0.5,   0.2;
  rho_r,     beta_pdf,   0.5,   0.2;
  rho_p,     beta_pdf,   0.5,   0.2;
  rho_w,     beta_pdf,   0.5,   0.2;
  stderr e_a, inv_gamma_pdf, 0.5, 2;
  stderr e_b, inv_gamma_pdf, 0.5, 2;
  stderr e_g, inv_gamma_pdf, 0.5, 2;
  stderr e_i, inv_gamma_pdf, 2,   4;
  stderr e_r, inv_gamma_pdf, 0.1, 2;
  stderr e_p, inv_gamma_pdf, 0.1, 2;
  stderr e_w, inv_gamma_pdf, 0.1, 2;
end;

estimated_params_init(use_calibration);
end;

estimation(datafile='us_medium_scale.csv', order=1);
