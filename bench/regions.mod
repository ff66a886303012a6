// A currency union of 14 regions with sticky prices and wages: 100 variables, 57 of them lagged
// and 29 with leads, 16 shocks and 16 series. Written for the benchmark; its data are simulated.
@#define N = 14

var infl r
@#for i in 1:N
  y@{i} infl@{i} w@{i} l@{i} mc@{i} a@{i} growth@{i}
@#endfor
;
varexo e_r e_u
@#for i in 1:N
  e@{i}
@#endfor
;
parameters beta sigma h kappa iota rho_w nu trade rho_a rho_r r_pi r_y;
beta = 0.99;  sigma = 1.5;  h = 0.6;  kappa = 0.05;  iota = 0.3;  rho_w = 0.7;  nu = 2;
trade = 0.1;  rho_a = 0.9;  rho_r = 0.8;  r_pi = 1.7;  r_y = 0.1;

model(linear);
@#for i in 1:N
  @#define j = mod(i, N) + 1
  (1 + h)*y@{i} = h*y@{i}(-1) + y@{i}(+1) - (1 - h)/sigma*(r - infl(+1))
                  + trade*(y@{j} - y@{i} - infl@{i} + infl);
  (1 + beta*iota)*infl@{i} = iota*infl@{i}(-1) + beta*infl@{i}(+1) + kappa*(1 + @{i}/@{N})*mc@{i} + e_u;
  w@{i}  = rho_w*w@{i}(-1) + (1 - rho_w)*(sigma*y@{i} + nu*l@{i}) - (infl@{i} - infl)/2;
  l@{i}  = y@{i} - a@{i};
  mc@{i} = w@{i} - a@{i};
  a@{i}  = rho_a*(1 - @{i}/100)*a@{i}(-1) + e@{i};
  growth@{i} = y@{i} - y@{i}(-1);
@#endfor
  @{N}*infl = 0
@#for i in 1:N
  + infl@{i}
@#endfor
  ;
  r = rho_r*r(-1) + (1 - rho_r)*(r_pi*infl + r_y*(y1 + y2)/2) + e_r;
end;

shocks;
  var e_r; stderr 0.2;
  var e_u; stderr 0.1;
@#for i in 1:N
  var e@{i}; stderr 0.7;
@#endfor
end;

varobs infl r
@#for i in 1:N
  growth@{i}
@#endfor
;

estimated_params;
  sigma, gamma_pdf,  1.5,  0.3;
  h,     beta_pdf,   0.6,  0.1;
  kappa, gamma_pdf,  0.05, 0.02;
  iota,  beta_pdf,   0.3,  0.1;
  rho_w, beta_pdf,   0.7,  0.1;
  nu,    gamma_pdf,  2,    0.5;
  trade, gamma_pdf,  0.1,  0.03;
  rho_a, beta_pdf,   0.9,  0.05;
  rho_r, beta_pdf,   0.8,  0.1;
  r_pi,  normal_pdf, 1.7,  0.2;
  stderr e_r, inv_gamma_pdf, 0.2, 2;
  stderr e_u, inv_gamma_pdf, 0.1, 2;
end;

estimated_params_init(use_calibration);
end;
