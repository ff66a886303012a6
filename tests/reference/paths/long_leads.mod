// Long leads and lags of variables and shocks, and an end that is no steady state and is not reached.
var c k p; varexo a g;
parameters share; share = 0.3;
predetermined_variables k;
model;
  1/c = 0.95/c(+1)*(share*a(+1)*k(+1)^(share - 1) + 0.8);
  k(+1) = a*k^share + 0.8*k - c - g(-2);
  p = 0.3*p(-2) + 0.1*exp(p(+3) - c) + sqrt(g(+2)*c(+2)*k(-1));
end;
initval; a = 1; g = 0.1; k = 1.2; c = 0.7; p = 0.8; end;
steady(tolf=1e-13);
share = 0.33;
endval; a = 1.1; g = 0.15; k = 1.1*k; end;
shocks; var g; periods 1; values 5; end;
spending = [0.12; 0.13; 0.2];
shocks(overwrite); var g; periods 2:4 7; values (spending) (share/2); var a; periods 3; values 0.9; end;
mshocks; var a; periods 3:5; values 1.05; end;
simul(periods=8, tolf=1e-11, tolx=1e-11);
