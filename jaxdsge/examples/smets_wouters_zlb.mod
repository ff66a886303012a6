// The model of smets_wouters.mod, with a lower bound on the interest rate. The policy rule gives a
// notional rate, which is smoothed with its own past. Numbers in brackets are the equations of Smets
// and Wouters (2007). The calibration is theirs, but for lower inflation and growth.
// Data: smets_wouters_zlb_simulated.csv, from the piecewise-linear solution at this calibration.
// smets_wouters_zlb_us.mod includes this file, and has other data and priors.

var y c i       // output, consumption, investment
    q           // value of installed capital
    k ks z rk   // installed capital, its services, utilisation and rental rate
    l w         // hours, real wage
    mu_p        // price mark-up
    infl r      // inflation, nominal interest rate
    rn notional // the rate that the rule asks for: as a gap, like r, and as a level
    // The same economy with flexible prices and wages, and without mark-up shocks.
    y_f c_f i_f q_f k_f ks_f z_f rk_f l_f w_f
    r_f         // its real interest rate
    a b g       // productivity, risk premium, spending
    u_i u_r     // investment efficiency, monetary policy
    u_p u_w     // price and wage mark-ups
    ma_p ma_w   // today's innovations to those two, for their moving-average terms
    output_growth consumption_growth investment_growth wage_growth
    hours inflation interest_rate;

// The inversion filter of Dynare pairs shocks and series by their order, so the policy shock is last.
varexo e_a e_b e_g e_i e_p e_w e_r;

parameters phi sigma_c h xi_w sigma_l xi_p iota_w iota_p psi Phi alpha
           r_pi rho r_y r_dy pi_bar beta_bar l_bar gamma_bar
           rho_a rho_b rho_g rho_i rho_r rho_p rho_w theta_p theta_w rho_ga
           delta g_y markup_w kimball_p kimball_w floor;

phi       = 5.48;   // cost of adjusting investment
sigma_c   = 1.39;   // inverse elasticity of intertemporal substitution
h         = 0.71;   // habit
xi_w      = 0.73;   // Calvo probability, wages
sigma_l   = 1.92;   // inverse elasticity of labour supply
xi_p      = 0.65;   // Calvo probability, prices
iota_w    = 0.59;   // indexation of wages
iota_p    = 0.22;   // indexation of prices
psi       = 0.54;   // cost of adjusting utilisation, between 0 and 1
Phi       = 1.61;   // one plus the share of fixed costs, which is also the gross price mark-up
alpha     = 0.19;   // capital share
r_pi      = 2.03;   // policy response to inflation
rho       = 0.81;   // interest rate smoothing
r_y       = 0.08;   // policy response to the output gap
r_dy      = 0.22;   // and to its change
pi_bar    = 0.55;   // steady-state inflation, percent per quarter
beta_bar  = 0.16;   // 100*(1/beta - 1)
l_bar     = -0.1;   // steady-state hours
gamma_bar = 0.38;   // trend growth, percent per quarter

rho_a = 0.95;  rho_b = 0.18;  rho_g = 0.97;  rho_i = 0.71;
rho_r = 0.12;  rho_p = 0.90;  rho_w = 0.97;
theta_p = 0.74;  theta_w = 0.88;   // moving-average terms of the mark-ups
rho_ga  = 0.52;                    // response of spending to productivity

// Not estimated.
delta     = 0.025;  // depreciation
g_y       = 0.18;   // share of exogenous spending in output
markup_w  = 1.5;    // gross wage mark-up
kimball_p = 10;     // curvature of the aggregators of goods
kimball_w = 10;     // and of labour
floor     = 0.03125;  // percent per quarter: the middle of the US target range of 2009 to 2015

model;
  // The growth path
  # gamma  = 1 + gamma_bar/100;
  # R_real = (1 + beta_bar/100)*gamma^sigma_c;
  # beta_g = gamma/R_real;                    // beta*gamma^(1-sigma_c)
  # rental = R_real - 1 + delta;
  # wage   = (1-alpha)*((alpha/rental)^alpha/Phi)^(1/(1-alpha));
  # k_y    = Phi*(alpha*wage/((1-alpha)*rental))^(1-alpha);
  # i_y    = (gamma - 1 + delta)*k_y;
  # c_y    = 1 - g_y - i_y;
  # z_y    = rental*k_y;
  # wl_c   = (1-alpha)/alpha*z_y/(markup_w*c_y);   // households' labour income over consumption

  // The paper's coefficients
  # habit = h/gamma;
  # c1  = habit/(1 + habit);
  # c2  = (sigma_c - 1)*wl_c/(sigma_c*(1 + habit));
  # c3  = (1 - habit)/(sigma_c*(1 + habit));
  # i1  = 1/(1 + beta_g);
  # i2  = i1/(gamma^2*phi);
  # q1  = (1-delta)/R_real;
  # z1  = (1-psi)/psi;
  # k1  = (1-delta)/gamma;
  # k2  = (1-k1)*gamma^2*phi;
  # pi1 = iota_p/(1 + beta_g*iota_p);
  # pi2 = beta_g/(1 + beta_g*iota_p);
  # pi3 = (1 - beta_g*xi_p)*(1-xi_p)/(xi_p*(1 + (Phi-1)*kimball_p)*(1 + beta_g*iota_p));
  # w1  = 1/(1 + beta_g);
  # w2  = w1*(1 + beta_g*iota_w);
  # w3  = w1*iota_w;
  # w4  = w1*(1 - beta_g*xi_w)*(1-xi_w)/(xi_w*(1 + (markup_w-1)*kimball_w));

  // Demand: resources (1), consumption (2), investment (3), value of capital (4)
  y = c_y*c + i_y*i + z_y*z + g;
  c = c1*c(-1) + (1-c1)*c(+1) + c2*(l - l(+1)) - c3*(r - infl(+1)) + b;
  i = i1*i(-1) + (1-i1)*i(+1) + i2*q + u_i;
  q = q1*q(+1) + (1-q1)*rk(+1) - (r - infl(+1)) + b/c3;

  // Supply: production (5), capital services (6), utilisation (7), accumulation (8)
  y  = Phi*(alpha*ks + (1-alpha)*l + a);
  ks = k(-1) + z;
  z  = z1*rk;
  k  = k1*k(-1) + (1-k1)*i + k2*u_i;

  // Prices: mark-up (9), Phillips curve (10), rental rate (11)
  mu_p = alpha*(ks - l) + a - w;
  infl = pi1*infl(-1) + pi2*infl(+1) - pi3*mu_p + u_p;
  rk   = w - (ks - l);

  // Wages: mark-up (12), wage setting (13)
  # mu_w = w - sigma_l*l - (c - habit*c(-1))/(1 - habit);
  w = w1*w(-1) + (1-w1)*(w(+1) + infl(+1)) - w2*infl + w3*infl(-1) - w4*mu_w + u_w;

  // Monetary policy (14)
  rn = rho*rn(-1) + (1-rho)*(r_pi*infl + r_y*(y - y_f)) + r_dy*(y - y_f - (y(-1) - y_f(-1))) + u_r;
  # r_bar = 100*(R_real*(1 + pi_bar/100) - 1);
  notional = r_bar + rn;
  [name='interest rate', relax='zlb']
  interest_rate = notional;
  [name='interest rate', bind='zlb']
  interest_rate = floor;

  // Potential output: (1) to (8) and (11) again, with both mark-ups at zero
  y_f  = c_y*c_f + i_y*i_f + z_y*z_f + g;
  c_f  = c1*c_f(-1) + (1-c1)*c_f(+1) + c2*(l_f - l_f(+1)) - c3*r_f + b;
  i_f  = i1*i_f(-1) + (1-i1)*i_f(+1) + i2*q_f + u_i;
  q_f  = q1*q_f(+1) + (1-q1)*rk_f(+1) - r_f + b/c3;
  y_f  = Phi*(alpha*ks_f + (1-alpha)*l_f + a);
  ks_f = k_f(-1) + z_f;
  z_f  = z1*rk_f;
  k_f  = k1*k_f(-1) + (1-k1)*i_f + k2*u_i;
  rk_f = w_f - (ks_f - l_f);
  w_f  = alpha*(ks_f - l_f) + a;
  w_f  = sigma_l*l_f + (c_f - habit*c_f(-1))/(1 - habit);

  // Exogenous processes
  a    = rho_a*a(-1) + e_a;
  b    = rho_b*b(-1) + e_b;
  g    = rho_g*g(-1) + e_g + rho_ga*e_a;
  u_i  = rho_i*u_i(-1) + e_i;
  u_r  = rho_r*u_r(-1) + e_r;
  u_p  = rho_p*u_p(-1) + e_p - theta_p*ma_p(-1);
  u_w  = rho_w*u_w(-1) + e_w - theta_w*ma_w(-1);
  ma_p = e_p;
  ma_w = e_w;

  // Measurement (15)
  output_growth      = gamma_bar + y - y(-1);
  consumption_growth = gamma_bar + c - c(-1);
  investment_growth  = gamma_bar + i - i(-1);
  wage_growth        = gamma_bar + w - w(-1);
  hours              = l_bar + l;
  inflation          = pi_bar + infl;
  interest_rate      = r_bar + r;
end;

occbin_constraints;
  name 'zlb'; bind notional < floor; relax notional >= floor;
end;

steady_state_model;
  output_growth      = gamma_bar;
  consumption_growth = gamma_bar;
  investment_growth  = gamma_bar;
  wage_growth        = gamma_bar;
  hours              = l_bar;
  inflation          = pi_bar;
  interest_rate      = 100*((1 + beta_bar/100)*(1 + gamma_bar/100)^sigma_c*(1 + pi_bar/100) - 1);
  notional           = interest_rate;
end;

shocks;
  var e_a; stderr 0.45;
  var e_b; stderr 0.24;
  var e_g; stderr 0.52;
  var e_i; stderr 0.45;
  var e_r; stderr 0.24;
  var e_p; stderr 0.14;
  var e_w; stderr 0.24;
end;

@#ifndef us_data
varobs output_growth consumption_growth investment_growth wage_growth hours inflation interest_rate;

estimated_params;
  phi,       normal_pdf, 4,     1.5;
  sigma_c,   normal_pdf, 1.5,   0.375;
  h,         beta_pdf,   0.7,   0.1;
  xi_w,      beta_pdf,   0.5,   0.1;
  sigma_l,   normal_pdf, 2,     0.75;
  xi_p,      beta_pdf,   0.5,   0.1;
  iota_w,    beta_pdf,   0.5,   0.15;
  iota_p,    beta_pdf,   0.5,   0.15;
  psi,       beta_pdf,   0.5,   0.15;
  Phi,       normal_pdf, 1.25,  0.125;
  r_pi,      normal_pdf, 1.5,   0.25;
  rho,       beta_pdf,   0.75,  0.1;
  r_y,       normal_pdf, 0.125, 0.05;
  r_dy,      normal_pdf, 0.125, 0.05;
  pi_bar,    gamma_pdf,  0.625, 0.1;
  beta_bar,  gamma_pdf,  0.25,  0.1;
  l_bar,     normal_pdf, 0,     2;
  gamma_bar, normal_pdf, 0.4,   0.1;
  alpha,     normal_pdf, 0.3,   0.05;
  rho_a,     beta_pdf,   0.5,   0.2;
  rho_b,     beta_pdf,   0.5,   0.2;
  rho_g,     beta_pdf,   0.5,   0.2;
  rho_i,     beta_pdf,   0.5,   0.2;
  rho_r,     beta_pdf,   0.5,   0.2;
  rho_p,     beta_pdf,   0.5,   0.2;
  rho_w,     beta_pdf,   0.5,   0.2;
  theta_p,   beta_pdf,   0.5,   0.2;
  theta_w,   beta_pdf,   0.5,   0.2;
  rho_ga,    normal_pdf, 0.5,   0.25;
  stderr e_a, inv_gamma_pdf, 0.1, 2;
  stderr e_b, inv_gamma_pdf, 0.1, 2;
  stderr e_g, inv_gamma_pdf, 0.1, 2;
  stderr e_i, inv_gamma_pdf, 0.1, 2;
  stderr e_r, inv_gamma_pdf, 0.1, 2;
  stderr e_p, inv_gamma_pdf, 0.1, 2;
  stderr e_w, inv_gamma_pdf, 0.1, 2;
end;

estimated_params_init(use_calibration);
end;

estimation(datafile='smets_wouters_zlb_simulated.csv', order=1);
@#endif
